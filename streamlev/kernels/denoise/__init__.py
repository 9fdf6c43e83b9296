"""The loops of the `denoised` marker. All work in float32, whatever the data's type."""
