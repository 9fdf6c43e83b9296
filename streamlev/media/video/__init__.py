"""Video files, through PyAV: frames and their description in, a whole file out."""
