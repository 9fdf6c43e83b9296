"""Demuxing, decoding, mending timestamps and noticing damage. Start at `reader`."""
