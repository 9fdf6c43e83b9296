"""`scales`, `segment` and `binarize`: jobs on a stack that fits in memory."""
