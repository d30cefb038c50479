"""Readings from a live stream."""
