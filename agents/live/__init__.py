"""A site on real equipment: its process, modes, watchdog, holds and checks."""
