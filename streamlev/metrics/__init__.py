"""Bytes against quality: samples of a video, trial encodes, and the curves that they give."""
