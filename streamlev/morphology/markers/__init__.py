"""Markers: simplified copies of the data. `streamlev.catalog` lists them."""
