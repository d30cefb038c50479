"""The run folder: writing it, resuming it after a stop, and reading it."""
