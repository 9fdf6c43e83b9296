"""Operators built on levelings, for arrays that fit in memory."""
