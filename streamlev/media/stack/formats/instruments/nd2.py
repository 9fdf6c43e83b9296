"""Nikon ND2. Each stage position is a series."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from streamlev.arrays import Array, Box, Shape, extent
from streamlev.errors import InputError
from streamlev.media.stack.axes import choose_series
from streamlev.media.stack.formats.coverage import Unrecorded
from streamlev.media.stack.formats.instruments.bounded import BoundedFile
from streamlev.media.stack.formats.planes import PlaneArray, PlaneIndex, Planes
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.model import Extra, Stack, is_spacing

# One frame of the file holds these axes. The others are the experiment's loops.
_IN_FRAME = "CYXS"
_MOST_FRAMES = 1 << 27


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
            is_recorded = _recorded_frames(path, file, loops, position)
            array = _Nd2Array(full, shape, file.dtype, len(frame), loops, position, is_recorded)
            stack = Stack(array, "".join(outer | frame), name=path, files=(full,))
            stack = _with_channels(_calibrated(stack, file), file).revised(_is_bgr(file))
            taken = file.attributes.sequenceCount
    stack = replace(stack, extras={Extra.ACQUISITION: None}).warn(*notes)
    if is_recorded.all():
        return stack
    if taken < (planned := math.prod(loops.values())):
        cause = f"it was stopped after {taken} of {planned} frames"
    else:
        cause = f"{(~is_recorded).sum()} of its {is_recorded.size} frames are not in the file"
    return stack.with_mask(Unrecorded.planes(shape, is_recorded)).warn(
        f"{cause}; the voxels that it lacks are missing, and are written as 0"
    )


def _recorded_frames(path: str, file: Any, loops: dict[str, int], position: int) -> Array:
    """Which frames of one position the file holds. nd2 gives zeros for the others, in silence."""
    if (planned := math.prod(loops.values())) > _MOST_FRAMES:
        raise InputError(f"{path} says that it has {planned} frames; it may be damaged")
    attributes, is_recorded = file.attributes, np.zeros(planned, bool)
    if file.is_legacy:
        is_recorded[: attributes.sequenceCount] = True
    else:
        is_raw = attributes.compressionType != "lossless"
        last_start = Path(path).stat().st_size - is_raw * _frame_bytes(file)
        # nd2 has no public list of the frames.
        starts = file._rdr._frame_offsets.items()
        is_recorded[[n for n, start in starts if 0 <= n < planned and start <= last_start]] = True
    chosen = (position if letter == "P" else slice(None) for letter in loops)
    return is_recorded.reshape(tuple(loops.values()))[(*chosen, ...)]


def _frame_bytes(file: Any) -> int:
    """Up to the last sample, which the padding of its row may follow."""
    attributes = file.attributes
    row = attributes.widthPx * attributes.componentCount * file.dtype.itemsize
    return int((attributes.heightPx - 1) * (attributes.widthBytes or row) + row)


def _is_bgr(file: Any) -> bool:
    """A colour camera's samples are stored as B, G, R. Legacy files leave that to JPEG 2000."""
    return "S" in file.sizes and not file.is_legacy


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
    is_recorded: Array

    def _read(self, indices: Sequence[PlaneIndex], window: Box) -> Planes:
        lengths: Shape = (1, *self.loops.values())
        with BoundedFile(self.path) as raw, nd2.ND2File(raw) as file:
            order = slice(None, None, -1 if _is_bgr(file) else 1)
            if _is_bgr(file) and (row := file.attributes.widthBytes):
                # Where rows are padded, nd2 steps one sample, not three, to the next channel.
                size, count = self.dtype.itemsize, file.attributes.componentCount
                file._rdr._strides_ = (row, count * size, 3 * size, size)
            for index in indices:
                if not self.is_recorded[index]:
                    yield np.zeros(extent(window), self.dtype)
                    continue
                rest = iter(index)
                counters = (self.position if letter == "P" else next(rest) for letter in self.loops)
                number = np.ravel_multi_index((0, *counters), lengths)
                # A frame is a view of the mapped file, and must not outlive it.
                yield file.read_frame(number).reshape(self.plane_shape)[..., order][window].copy()
