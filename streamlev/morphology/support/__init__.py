"""Argument checks and array layouts that the operators share."""
