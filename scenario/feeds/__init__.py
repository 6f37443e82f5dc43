"""Data that keeps arriving: prices, carbon, announced outages and solar forecasts."""
