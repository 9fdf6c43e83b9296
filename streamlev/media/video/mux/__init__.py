"""Muxing the encoded video with the other streams, and checking the result. Start at `writer`."""
