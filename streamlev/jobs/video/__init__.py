"""The video job. Start at `simplify`."""
