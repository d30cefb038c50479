"""Kernels on weighted samples, which every method shares."""
