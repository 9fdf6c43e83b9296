"""The functions that take and return arrays: NumPy, Dask and xarray."""
