"""Malleson et al. 2020: a joint particle filter on `station`."""

from experiments.malleson2020.plan import run as run
