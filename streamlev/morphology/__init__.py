"""NumPy in, NumPy out, validated."""
