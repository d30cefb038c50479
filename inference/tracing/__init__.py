"""Running a program under handlers, and learning its structure."""
