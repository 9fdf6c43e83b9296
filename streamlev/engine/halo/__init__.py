"""Leveling a volume chunk by chunk, with the result of leveling it whole."""
