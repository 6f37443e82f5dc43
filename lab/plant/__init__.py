"""The simulated hardware, and the ways in which agents reach it."""
