"""A module or a package for each command, named after it."""
