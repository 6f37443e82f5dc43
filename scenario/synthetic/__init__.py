"""Scenarios with generated traffic: the demo, and networks of any size."""
