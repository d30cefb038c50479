"""`what-if`: run a crowd on from a run's belief, with and without a change."""
