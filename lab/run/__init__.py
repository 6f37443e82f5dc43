"""`enaam run`: a trial over a real broker, with real processes."""
