"""`audit`: find what a denoiser invented or erased, in a stack of any size."""
