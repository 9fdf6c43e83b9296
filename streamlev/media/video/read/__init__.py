"""Demuxing and decoding, and noticing damage."""
