"""Benchmarks and measurements. Run one from a checkout: `python -m experiments.NAME`."""
