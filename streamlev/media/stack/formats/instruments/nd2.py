"""Nikon ND2. Each stage position is a series."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from streamlev.arrays import Box, Shape
from streamlev.errors import InputError
from streamlev.media.stack.axes import choose_series
from streamlev.media.stack.formats.instruments.bounded import BoundedFile
from streamlev.media.stack.formats.planes import PlaneArray, PlaneIndex, Planes
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.model import Extra, Stack, is_spacing

# One frame of the file holds these axes. The others are the experiment's loops.
_IN_FRAME = "CYXS"


def open_nd2(path: str, series: int | str | None) -> Stack:
    full = str(Path(path).absolute())
    with decoding(path):
        if not nd2.is_supported_file(full):
            raise InputError(f"{path} does not start with an ND2 header; it may be damaged")
        with BoundedFile(full) as raw, nd2.ND2File(raw) as file:
            sizes = dict(file.sizes)
            position, notes = choose_series(path, _position_names(file), series)
            loops = {a: size for a, size in sizes.items() if a not in _IN_FRAME}
            outer = {a: size for a, size in loops.items() if a != "P"}
            frame = {a: sizes.get(a, 1) for a in _IN_FRAME if a in sizes or a in "YX"}
            shape = (*outer.values(), *frame.values())
            array = _Nd2Array(full, shape, file.dtype, len(frame), loops, position)
            stack = Stack(array, "".join(outer | frame), name=path, files=(full,))
            stack = _with_channels(_calibrated(stack, file), file)
            planned, recorded = math.prod(loops.values()), file.attributes.sequenceCount
    if recorded < planned:
        notes.append(f"it was stopped after {recorded} of {planned} frames; the rest are read as 0")
    return replace(stack, extras={Extra.ACQUISITION: None}).warn(*notes)


def _position_names(file: Any) -> list[str]:
    count = file.sizes.get("P", 1)
    loops = (loop for loop in file.experiment if loop.type == "XYPosLoop")
    names = [point.name or "" for loop in loops for point in loop.parameters.points]
    return names if len(names) == count else [""] * count


def _calibrated(stack: Stack, file: Any) -> Stack:
    steps = dict(zip("XYZ", file.voxel_size(), strict=True))
    if not file.is_legacy and file.metadata.channels:
        # nd2 gives 1 for an axis that has no calibration.
        known = zip("XYZ", file.metadata.channels[0].volume.axesCalibrated, strict=True)
        steps = {letter: steps[letter] for letter, is_known in known if is_known}
    for loop in file.experiment:
        if loop.type == "TimeLoop":
            steps["T"] = _seconds(loop.parameters)
        elif loop.type == "NETimeLoop" and len(loop.parameters.periods) == 1:
            steps["T"] = _seconds(loop.parameters.periods[0])
    spacing = {a: size for a, size in steps.items() if a in stack.axes and is_spacing(size)}
    units = {letter: "second" if letter == "T" else "micrometer" for letter in spacing}
    return replace(stack, spacing=spacing, units=units)


def _seconds(period: Any) -> float:
    """The measured interval, or else the one that was asked for."""
    return float(period.periodDiff.avg or period.periodMs or 0) / 1000


def _with_channels(stack: Stack, file: Any) -> Stack:
    channels = [entry.channel for entry in file.metadata.channels or ()]
    if "S" in stack.axes or len(channels) != stack.sizes.get("C", 1):
        return stack
    colors = (channel.color for channel in channels)
    return replace(
        stack,
        channel_names=tuple(channel.name for channel in channels),
        channel_colors=tuple(f"{color.r:02X}{color.g:02X}{color.b:02X}" for color in colors),
    )


@dataclass(frozen=True)
class _Nd2Array(PlaneArray):
    loops: dict[str, int]
    position: int

    def _read(self, indices: Sequence[PlaneIndex], window: Box) -> Planes:
        lengths: Shape = (1, *self.loops.values())
        with BoundedFile(self.path) as raw, nd2.ND2File(raw) as file:
            for index in indices:
                rest = iter(index)
                counters = (self.position if letter == "P" else next(rest) for letter in self.loops)
                number = np.ravel_multi_index((0, *counters), lengths)
                # A frame is a view of the mapped file, and must not outlive it.
                yield file.read_frame(number).reshape(self.plane_shape)[window].copy()
