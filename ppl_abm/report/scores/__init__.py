"""Measures of a run against the truth."""
