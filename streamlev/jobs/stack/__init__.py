"""The stack job. Start at `simplify`."""
