"""`check`: whether a model's results can be trusted, judged on crowds simulated from it."""
