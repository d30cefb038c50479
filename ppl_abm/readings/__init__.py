"""From the bytes of a file or a feed to clean readings, in seconds and metres."""
