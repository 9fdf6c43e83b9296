"""Markers that average video frames over time."""
