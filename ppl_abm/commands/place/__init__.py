"""`place`: choose where counters should go."""
