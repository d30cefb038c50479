"""Checks, as a filter runs, that its shortcuts are harmless."""
