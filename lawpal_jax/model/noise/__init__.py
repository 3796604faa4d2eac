"""Process noise: one file for each kind."""
