"""Geometry for models: floors, gates, routes, and compiled kernels for neighbours."""
