"""The `denoised` marker, for images and volumes."""
