"""Explicit vector types and operations for numba."""
