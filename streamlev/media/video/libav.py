"""Small helpers around PyAV: opening files safely, reading its log, and running filters."""

import os
import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from enum import Flag
from fractions import Fraction
from typing import Any, TypeAlias, cast

import av
import av.filter
import av.logging
from av.container import Container, InputContainer, OutputContainer
from av.sidedata.sidedata import SideData, SideDataContainer

Packet: TypeAlias = "av.Packet[Any]"

_IS_PYAV_18 = av.__version__.startswith("18.")
# Tags need not be UTF-8. PyAV 18 must be told to accept them, and later versions always do.
_ANY_TAGS: dict[str, Any] = {"metadata_errors": "surrogateescape"} if _IS_PYAV_18 else {}
_PIPE_BUFFER_BYTES = 1 << 20
_log_lock = threading.Lock()


def open_input(
    file: Any, format: str | None = None, options: Mapping[str, str] | None = None
) -> InputContainer:
    """Open a path or a file object. Nothing in it, such as a playlist, can reach the network."""
    container: InputContainer = av.open(
        _address(file),
        "r",
        format,
        {"protocol_whitelist": "file", **(options or {})},
        buffer_size=_PIPE_BUFFER_BYTES,
        **_ANY_TAGS,
    )
    # Don't let FFmpeg invent missing PTS: the order of the decoded frames is more reliable.
    container.flags &= ~_bit(av.container.Flags["gen_pts"])
    return container


@contextmanager
def open_output(
    file: Any, format: str, options: Mapping[str, str] | None = None
) -> Iterator[OutputContainer]:
    """Write a path or a file object. A failure to close does not hide an earlier one."""
    output = av.open(_address(file), "w", format, None, dict(options or {}), **_ANY_TAGS)
    try:
        yield output
    except BaseException:
        with suppress(av.FFmpegError):
            output.close()
        raise
    output.close()


def _address(file: Any) -> Any:
    """FFmpeg reads `a:b.mp4` as a protocol and an address, unless told that it is a file."""
    return f"file:{os.fspath(file)}" if isinstance(file, str | os.PathLike) else file


def has_flag(container: Container, flag: str) -> bool:
    """Whether the container's format has one of `av.format.Flags`."""
    return bool(container.format.flags & _bit(av.format.Flags[flag]))


def _bit(flag: Flag) -> int:
    return flag.value


def side_data(frame: av.VideoFrame) -> dict[str, SideData]:
    """The frame's side data, by FFmpeg's name for each kind.

    `frame.side_data` makes a reference cycle, which holds the pixels until garbage is collected.
    """
    return {item.type.name: item for item in cast(Any, SideDataContainer)(frame)[:]}


def fraction(rational: Any) -> Fraction | None:
    """One of PyAV's ratios, or `None` if it is not set."""
    return Fraction(rational.numerator, rational.denominator) if rational else None


def time_base_of(stream: av.stream.Stream) -> Fraction:
    return fraction(stream.time_base) or Fraction(1, av.time_base)


def codec_name(stream: av.stream.Stream) -> str:
    """The name of the stream's format, such as `av1`, and not that of its decoder."""
    context = stream.codec_context
    return context.codec.canonical_name if context else getattr(stream, "name", None) or "unknown"


@contextmanager
def captured_log(level: int = av.logging.WARNING) -> Iterator[list[str]]:
    """Collect FFmpeg's log, the only place where it explains errors. The list fills on exit."""
    messages: list[str] = []
    with _log_lock, av.logging.Capture(local=False), av.logging.Capture() as records:
        old_level, skips = av.logging.get_level(), av.logging.get_skip_repeated()
        av.logging.set_level(level)
        av.logging.set_skip_repeated(False)
        try:
            yield messages
        finally:
            av.logging.set_level(old_level)
            av.logging.set_skip_repeated(skips)
            messages.extend(" ".join(text.split()).rstrip(".") for _, _, text in records)


def late_stream_count(container: InputContainer) -> int:
    """How many streams the demuxer has met since the file was opened. PyAV drops their packets."""
    with captured_log(av.logging.INFO):
        listing = cast(Any, container).dumps_format()
    numbers = re.findall(r"^ +Stream #0:(\d+)", listing, re.MULTILINE)
    return len({number for number in numbers if int(number) >= len(container.streams)})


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
