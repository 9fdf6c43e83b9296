"""Trying a recipe on samples of a file, before the long run."""
