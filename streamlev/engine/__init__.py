"""Dask and zarr: chunks, halo rounds, the sliding window, memory plans and resume."""
