"""`simulate`: run a model once, and read it with its sensor."""
