"""Leveling a stack of any size within a memory budget."""
