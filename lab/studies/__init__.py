"""Comparisons of policies and forecasters, and the paper's experiments."""
