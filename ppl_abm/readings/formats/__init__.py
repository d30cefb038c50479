"""Each format that holds readings, opened as named columns."""
