"""Tracking from detections that name nobody."""
