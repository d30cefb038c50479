"""`track`: follow a crowd through its readings, and write a run folder."""
