"""HDF5: a dataset by name, or the views of a BigDataViewer project."""
