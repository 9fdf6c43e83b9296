"""Joining the encoded video with the source's other streams, and checking the result."""
