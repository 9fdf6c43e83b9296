"""Where frames come from: a file, numbered images or a pipe."""

import os
import re
import select
import stat
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from io import RawIOBase
from pathlib import Path
from typing import Any, Self

import av
from av.container import InputContainer
from av.stream import Disposition

from streamlev.errors import InputError
from streamlev.media.stack.registry import format_by_suffix
from streamlev.media.video.libav import Packet, has_flag, open_input
from streamlev.media.video.read.demux import demux
from streamlev.media.video.read.timeline import Timeline, scan_timeline
from streamlev.settings.encoding import Excerpt
from streamlev.settings.limits import FRAME_SIZE_LIMIT, MAX_FRAME_PIXELS, MAX_FRAME_SIDE

DEFAULT_RATE = Fraction(25)

# FFmpeg's own limit on frame size. It counts the padding that decoders add, so allow for that.
PIXEL_GUARD = {"max_pixels": str(MAX_FRAME_PIXELS + 256 * MAX_FRAME_SIDE)}

# FFmpeg can draw any text file as a video of a terminal.
_TEXT_FORMATS = {"tty", "bin", "xbin", "adf", "idf"}
_NOT_THE_VIDEO = Disposition.attached_pic | Disposition.timed_thumbnails
_POLL_SECONDS = 0.1
_Y4M_SIZE = re.compile(rb"YUV4MPEG2(?=.* W(\d+))(?=.* H(\d+))")
_HEAD_BYTES = 256
_NUMBER = re.compile(r"%(\d*)d")


class CountedPipe:
    """A pipe that counts the bytes read, which shows whether the last frame was whole."""

    def __init__(self, pipe: RawIOBase) -> None:
        self._pipe = pipe
        self.count = 0
        self.head = b""
        self.is_abandoned = False
        """Another thread sets this to end a read that is waiting for data."""

    def read(self, size: int) -> bytes:
        while os.name == "posix" and not select.select([self._pipe], [], [], _POLL_SECONDS)[0]:
            if self.is_abandoned:
                return b""
        data = self._pipe.read(size) or b""
        self.count += len(data)
        self.head += data[: _HEAD_BYTES - len(self.head)]
        return data

    def close(self) -> None:
        self._pipe.close()


@dataclass(frozen=True)
class Input:
    """An open source."""

    container: InputContainer
    stream: av.VideoStream
    pipe: CountedPipe | None
    path: Path | None
    """Set if it is one regular file."""
    timeline: Timeline

    def packets(self, on_error: Callable[[], None] = lambda: None) -> Iterator[Packet]:
        """The packets of every stream, with any jumps in the file's clock closed."""
        return self.timeline.mend(demux(self.container, on_error))

    @property
    def format(self) -> str:
        return self.container.format.name.partition(",")[0]

    @property
    def size(self) -> int:
        """The bytes in the file, or so far in the pipe."""
        return self.pipe.count if self.pipe else self.container.size or 0


@dataclass(frozen=True)
class Source:
    """A video input and the part of it to read. Any process can open it, unless it is a pipe."""

    name: str
    path: Path | None
    """Absolute, or `None` for standard input."""
    is_pipe: bool = False
    numbers: range | None = None
    """The numbers of the images, if `path` is a pattern."""
    start: Fraction = Fraction(0)
    duration: Fraction | None = None
    fps: Fraction | None = None
    closes_jumps: bool = True
    """False for a file that we wrote, in which every pause is meant."""

    @classmethod
    def find(cls, source: str | os.PathLike[str], excerpt: Excerpt | None = None) -> Self:
        """Look `source` up. An existing file is never taken for a pattern."""
        name, path = os.fspath(source), Path(source).absolute()
        timing: dict[str, Any] = {
            key: Fraction(str(value)) for key, value in (excerpt or Excerpt()).given().items()
        }
        if source == "-":
            return cls("standard input", None, True, None, **timing)
        try:
            if not path.exists() and _NUMBER.search(path.name):
                numbers = _image_numbers(name, path)
                _refuse_pages(_image_path(Path(name), numbers.start))
                return cls(name, path, False, numbers, **timing)
            status = path.stat()
        except OSError as error:
            hint = "; only local files are read" * ("://" in name)
            raise InputError(f"{name}: {error.strerror}{hint}") from None
        if stat.S_ISDIR(status.st_mode):
            example = Path(name) / "%04d.png"
            raise InputError(f"{name} is a folder; name numbered images like {example}")
        if not stat.S_ISREG(status.st_mode):
            return cls(name, path, True, None, **timing)
        if not status.st_size:
            raise InputError(f"{name} is empty")
        _refuse_pages(Path(name))
        return cls(name, path, False, None, **timing)

    @property
    def is_trimmed(self) -> bool:
        return bool(self.start or self.duration)

    @property
    def files(self) -> list[Path]:
        """The regular files that hold the frames."""
        if self.path is None or self.is_pipe:
            return []
        if self.numbers is None:
            return [self.path]
        return [_image_path(self.path, number) for number in self.numbers]

    @property
    def size(self) -> int | None:
        """The bytes in its files. A pipe has none."""
        return sum(file.stat().st_size for file in self.files) or None

    @contextmanager
    def open(self) -> Iterator[Input]:
        with ExitStack() as stack:
            pipe = None
            try:
                pipe = stack.enter_context(closing(self._open_pipe())) if self.is_pipe else None
                container = stack.enter_context(self._open_container(pipe))
            except PermissionError as error:
                raise InputError(f"{self.name}: {error.strerror}") from None
            except av.FFmpegError as error:
                self._check_y4m_size(pipe)
                kind = "Y4M" if self.is_pipe else "a video, or is damaged beyond reading"
                raise InputError(f"{self.name} is not {kind} ({error.strerror})") from None
            path = None if self.is_pipe or self.numbers else self.path
            stream = self._main_stream(container)
            may_jump = self.closes_jumps and has_flag(container, "ts_discont")
            yield Input(container, stream, pipe, path, self._timeline if may_jump else Timeline())

    @cached_property
    def _timeline(self) -> Timeline:
        """Scanned once. The result is pickled with the source, so workers do not scan again."""
        assert self.path
        with self._open_container(None) as container:
            seconds = self.start + self.duration if self.duration else None
            return scan_timeline(container, self._main_stream(container), self.path, seconds)

    def _check_y4m_size(self, pipe: CountedPipe | None) -> None:
        """FFmpeg refuses a Y4M header with a huge size as "Device or resource busy"."""
        head = pipe.head if pipe else b""
        for path in self.files[:1]:
            with path.open("rb") as file:
                head = file.read(_HEAD_BYTES)
        if size := _Y4M_SIZE.match(head):
            self.check_size(int(size[1]), int(size[2]))

    def _open_pipe(self) -> CountedPipe:
        if self.path:
            return CountedPipe(self.path.open("rb", 0))
        if os.isatty(0):
            raise InputError("standard input is a terminal; pipe Y4M into it, or name a file")
        return CountedPipe(os.fdopen(os.dup(0), "rb", 0))

    def _open_container(self, pipe: CountedPipe | None) -> InputContainer:
        if pipe or self.path is None:
            return open_input(pipe, "yuv4mpegpipe", PIXEL_GUARD)
        if self.numbers is None:
            return open_input(self.path, None, PIXEL_GUARD | {"pattern_type": "none"})
        head, digits, tail = _NUMBER.split(self.path.name, maxsplit=1)
        head, tail = (text.replace("%", "%%") for text in (f"{self.path.parent}/{head}", tail))
        options = {"start_number": str(self.numbers.start), "pattern_type": "sequence"}
        return open_input(f"{head}%{digits}d{tail}", "image2", PIXEL_GUARD | options)

    def _main_stream(self, container: InputContainer) -> av.VideoStream:
        """The video to simplify: moving before still, then the default, then the first."""
        if container.format.name in _TEXT_FORMATS:
            raise InputError(f"{self.name} is text, not a video")
        streams = [s for s in container.streams.video if not s.disposition & _NOT_THE_VIDEO]
        if not streams:
            only = ", only sound" * bool(container.streams.audio)
            raise InputError(f"{self.name} has no video{only}")
        stream = max(streams, key=_prominence)
        if stream.codec_context is None:
            raise InputError(f"{self.name}: there is no decoder for its video; convert it first")
        self.check_size(stream.codec_context.width, stream.codec_context.height)
        return stream

    def check_size(self, width: int, height: int) -> None:
        if max(width, height) > MAX_FRAME_SIDE or width * height > MAX_FRAME_PIXELS:
            raise InputError(
                f"{self.name}: frames of {width}x{height} are too large; {FRAME_SIZE_LIMIT}"
            )


def _prominence(stream: av.VideoStream) -> tuple[bool, bool]:
    is_moving = stream.frames != 1 and bool(stream.codec_context and stream.codec_context.width)
    return is_moving, bool(stream.disposition & Disposition.default)


def _refuse_pages(image: Path) -> None:
    """Refuse a multi-page TIFF, of which FFmpeg would silently read only the first page."""
    if format_by_suffix(image) != "tiff":
        return
    from streamlev.media.stack.formats.tiff.file import has_several_planes

    if has_several_planes(str(image)):
        raise InputError(f"{image} holds several planes, not one frame; use streamlev stack")


def _image_path(pattern: Path, number: int) -> Path:
    head, digits, tail = _NUMBER.split(pattern.name, maxsplit=1)
    return pattern.with_name(f"{head}{number:0{int(digits or 0)}d}{tail}")


def _image_numbers(name: str, pattern: Path) -> range:
    head, _, tail = _NUMBER.split(pattern.name, maxsplit=1)
    shape = re.compile(rf"{re.escape(head)}([0-9]+){re.escape(tail)}")
    numbers = sorted(
        int(found[1])
        for path in pattern.parent.iterdir()
        if (found := shape.fullmatch(path.name)) and path == _image_path(pattern, int(found[1]))
    )
    if not numbers:
        raise InputError(f"{name}: no such file, and no numbered images of that form")
    for expected, number in enumerate(numbers, numbers[0]):
        if number != expected:
            missing = _image_path(pattern, expected).name
            raise InputError(f"{name}: {missing} is missing; number the images without gaps")
    return range(numbers[0], numbers[-1] + 1)
