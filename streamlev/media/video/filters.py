"""FFmpeg's filters, for the frame properties that PyAV has no attribute for."""

from fractions import Fraction

import av
import av.filter


class Filters:
    """A chain of filters such as `setfield=tff`, for frames like `sample`."""

    def __init__(self, sample: av.VideoFrame, *filters: str) -> None:
        self._graph = av.filter.Graph()
        self._graph.threads = 1
        source = self._graph.add_buffer(
            width=sample.width, height=sample.height, format=sample.format, time_base=Fraction(1)
        )
        chain = [self._graph.add(*text.split("=", 1)) for text in filters]
        self._graph.link_nodes(source, *chain, self._graph.add("buffersink")).configure()

    def __call__(self, frame: av.VideoFrame) -> av.VideoFrame | None:
        """The filtered frame, or `None` if a filter took it out."""
        self._graph.vpush(frame)
        try:
            return self._graph.vpull()
        except BlockingIOError:
            return None
