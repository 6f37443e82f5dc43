"""Read a list of sites from a table or a map: its names, positions and settings."""
