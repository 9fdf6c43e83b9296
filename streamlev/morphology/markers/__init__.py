"""Markers: simplified copies of the data. `streamlev.settings.catalog` lists them."""
