"""Leveling a stream of frames in a sliding window."""
