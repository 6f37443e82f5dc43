"""The fault file, and the means of inflicting its faults."""
