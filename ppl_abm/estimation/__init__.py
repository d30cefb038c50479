"""From readings to estimates: the model, sensor and method of a job, and what it reports."""
