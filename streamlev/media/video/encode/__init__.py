"""Choosing encoder settings, and encoding frames into segments."""
