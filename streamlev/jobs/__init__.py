"""Whole jobs: each wires media, engine and morphology together."""
