"""The fault file, and the means of injecting its faults."""
