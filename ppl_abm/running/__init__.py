"""The loop of `track`: from a file or a feed to a run folder that survives being stopped."""
