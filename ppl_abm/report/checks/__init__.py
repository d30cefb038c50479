"""A run's diagnostics, in plain words."""
