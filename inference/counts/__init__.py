"""Linear estimates from counts of a passing population, and where best to count."""
