"""What a video's marker reports of each frame, for the limits and the summary to follow."""

from typing import NamedTuple


class NoiseLevel(NamedTuple):
    deviation: float = 0
    """In 8-bit levels. It is 0 if the marker found no noise, or measures none."""
    is_at_cut: bool = False
    """Whether the frame is the first or the last of its shot."""
