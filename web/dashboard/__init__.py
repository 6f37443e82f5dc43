"""The dashboard: a live view of a network, built from its messages alone."""
