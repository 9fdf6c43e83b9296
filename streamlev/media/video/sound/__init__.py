"""Decoding a sound track to learn what it holds, and converting it where it cannot be copied."""
