"""The commands for real sites and live controllers."""
