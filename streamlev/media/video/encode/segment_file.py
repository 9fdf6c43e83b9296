"""Segment files: runs of encoded frames, kept on disk until the whole video can be muxed.

A segment gets its name only when it is complete, so a killed job can go on from the last one. It
holds, in this order:

    for each packet:  _PACKET, its data, its alpha data
    the fields of `Segment`, as JSON
    _TRAILER

The workspace records `FORMAT_VERSION`, so segments of another format are never resumed.
"""

import json
import os
import struct
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace
from itertools import groupby
from pathlib import Path
from typing import BinaryIO, Final, NamedTuple, Self

from streamlev.errors import StreamlevError
from streamlev.media.video.encode.encoder import Encoder, EncoderSettings
from streamlev.media.video.encode.journal import Journal
from streamlev.media.video.encode.splitter import Split
from streamlev.media.video.libav import Packet
from streamlev.media.video.read.damage import Flaw
from streamlev.media.video.read.reader import Bookmark
from streamlev.noise_level import NoiseLevel

FORMAT_VERSION = 1
ALPHA_SIDE_DATA: Final = "matroska_block_additional"

_PACKET = struct.Struct("<Q?II")  # The frame's index, whether it is a key, and the two lengths.
_TRAILER = struct.Struct("<Q")  # Where the description starts.


class Run(NamedTuple):
    """Consecutive frames from one encoder, with its extradata in hex and its FourCC."""

    frames: int
    header: str
    tag: str


class EncodedFrame(NamedTuple):
    """One frame's packet, with its index in the video and its encoder's extradata."""

    number: int
    is_key: bool
    data: bytes
    alpha: bytes
    header: bytes


@dataclass
class Segment:
    """A segment file and its description. `bookmark` is where decoding of the source began."""

    path: Path
    bookmark: Bookmark
    reordering: int = 0
    """The B-frame delay: by how many places a packet can come after its frame's position."""
    runs: list[Run] = field(default_factory=list)
    journal: Journal = field(default_factory=Journal)

    @classmethod
    def load(cls, path: Path) -> Self | None:
        """The segment at `path`, or `None` if it is missing or unreadable."""
        try:
            with path.open("rb") as file:
                end = file.seek(-_TRAILER.size, os.SEEK_END)
                (start,) = _TRAILER.unpack(file.read())
                file.seek(start)
                saved = json.loads(file.read(end - start))
        except (OSError, ValueError):
            return None
        journal = Journal(**saved["journal"])
        journal.flaws = [Flaw(**flaw) for flaw in saved["journal"]["flaws"]]
        journal.noise = [NoiseLevel(*noise) for noise in journal.noise]
        runs = [Run(*run) for run in saved["runs"]]
        return cls(path, Bookmark(**saved["bookmark"]), saved["reordering"], runs, journal)

    def packets(self) -> Iterator[EncodedFrame]:
        with self.path.open("rb") as file:
            for run in self.runs:
                header = bytes.fromhex(run.header)
                for _ in range(run.frames):
                    number, is_key, size, alpha_size = _PACKET.unpack(file.read(_PACKET.size))
                    yield EncodedFrame(
                        number, is_key, file.read(size), file.read(alpha_size), header
                    )


def write_segment(
    path: Path,
    frames: Iterable[Split],
    first: int,
    settings: EncoderSettings,
    bookmark: Bookmark,
) -> Segment:
    """Encode frames, numbered from `first`, into a segment file.

    A new encoder starts wherever the frame size or the pixel aspect ratio changes.
    """
    segment = Segment(path, bookmark)
    with path.open("wb") as file:
        runs = groupby(frames, lambda frame: (frame[1].layout, frame[1].pixel_aspect))
        for (layout, aspect), run in runs:
            reshaped = replace(settings, picture=replace(settings.picture, pixel_aspect=aspect))
            _write_run(file, segment, Encoder(reshaped, layout), run, first)
        start = file.tell()
        file.write(json.dumps(asdict(segment) | {"path": None}).encode() + _TRAILER.pack(start))
    return segment


def _write_run(
    file: BinaryIO,
    segment: Segment,
    encoder: Encoder,
    frames: Iterable[Split],
    first: int,
) -> None:
    times = segment.journal.pts
    before = len(times)

    def encoded() -> Iterator[Packet]:
        for number, (planes, remainder) in enumerate(segment.journal.log_frames(frames)):
            yield from encoder.encode(remainder.rejoin(planes), number)
        yield from encoder.flush()

    written = 0
    for packet in encoded():
        number = packet.pts or 0
        alpha = (
            bytes(packet.get_sidedata(ALPHA_SIDE_DATA))
            if packet.has_sidedata(ALPHA_SIDE_DATA)
            else b""
        )
        file.write(
            _PACKET.pack(first + before + number, packet.is_keyframe, packet.size, len(alpha))
        )
        file.writelines([memoryview(packet), alpha])
        segment.reordering = max(segment.reordering, written - number)
        written += 1
    if written != len(times) - before:
        raise StreamlevError("the encoder dropped frames; try without --encoder-option")
    segment.runs.append(Run(written, encoder.extradata.hex(), encoder.codec_tag))
