"""Checking that an output is a leveling of its source."""
