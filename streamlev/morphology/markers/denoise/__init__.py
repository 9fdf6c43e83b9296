"""The `denoised` marker, and the noise model that drives it."""
