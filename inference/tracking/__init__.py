"""The online loop, and what is built on it: smoothing and whole trajectories."""
