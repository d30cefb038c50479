"""Measurements that print a table: `python -m experiments.benchmarks.NAME`."""
