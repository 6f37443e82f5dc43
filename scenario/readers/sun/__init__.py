"""Read solar files: their formats and columns, the panel model, and checks against the sun."""
