"""HDF5: a dataset by name, an Imaris image, or the views of a BigDataViewer project."""
