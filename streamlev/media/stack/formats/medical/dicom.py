"""DICOM files and folders. Frames are sorted into series, and ordered by their positions."""

import itertools
import math
import os
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
from natsort import natsort_key, natsorted

from streamlev.arrays import Array, Box
from streamlev.errors import InputError
from streamlev.media.stack.axes import choose_series
from streamlev.media.stack.formats.medical.dicom_frames import (
    DicomFrame,
    FrameKind,
    read_frames,
    read_pixels,
)
from streamlev.media.stack.formats.planes import PlaneArray, PlaneIndex, Planes
from streamlev.media.stack.geometry import with_affine
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.model import Extra, Scaling, Stack
from streamlev.media.stack.parse_cache import cached_parse
from streamlev.media.stack.registry import DICOM_INDEX, is_dicom_file

Frames: TypeAlias = list[DicomFrame]

# Positions and directions are stored as rounded decimals.
_SAME_DIRECTION = 1e-3
_SAME_POSITION_PIXELS = 0.01
_SAME_STEP = 0.025
_NOON = 12 * 3600
_NO_TILT_DEGREES, _NO_TILT_PIXELS = 0.1, 0.1


def open_dicom(path: str, series: int | str | None) -> Stack:
    files, groups = _index(path)
    if not groups:
        raise InputError(f"{path} holds DICOM data, but no image")
    largest = groups.index(max(groups, key=len))
    index, notes = choose_series(path, [group[0].title for group in groups], series, largest)
    with decoding(path):
        stack = _stack(path, groups[index])
    return replace(stack, files=tuple(files)).warn(*notes)


@cached_parse
def _index(path: str) -> tuple[list[str], list[Frames]]:
    """The files, and the frames of each series."""
    files = _files(Path(path).absolute())
    return files, _series([frame for file in files for frame in read_frames(file)])


def _files(path: Path) -> list[str]:
    """A folder's DICOM files. With a DICOMDIR, as on a disc, those in its subfolders too."""
    if not path.is_dir():
        return [str(path)]
    with decoding(str(path)):
        entries = path.rglob("*") if (path / DICOM_INDEX).is_file() else path.iterdir()
        return natsorted(map(os.fspath, filter(is_dicom_file, entries)))


def _series(frames: Frames) -> list[Frames]:
    """Frames that can make one array. A localizer often shares its series with the volume."""
    by_kind: dict[FrameKind, list[Frames]] = defaultdict(list)
    for frame in frames:
        groups = by_kind[frame.kind]
        if group := next((g for g in groups if _are_parallel(g[0], frame)), None):
            group.append(frame)
        else:
            groups.append([frame])
    found = [part for groups in by_kind.values() for group in groups for part in _regular(group)]
    return sorted(found, key=lambda group: natsort_key(group[0].title))


def _are_parallel(one: DicomFrame, other: DicomFrame) -> bool:
    if not (one.position and other.position):
        return one.position == other.position
    return math.dist(one.orientation, other.orientation) < _SAME_DIRECTION


def _regular(frames: Frames) -> list[Frames]:
    """`frames`, or each of their acquisitions if those cover different positions."""
    if len(set(map(len, _by_position(frames)))) == 1:
        return [frames]
    numbers = sorted({frame.acquisition for frame in frames})
    parts = [[frame for frame in frames if frame.acquisition == number] for number in numbers]
    return parts if all(len(_by_position(part)) == len(part) for part in parts) else [frames]


def _normal(frame: DicomFrame) -> Array:
    return np.cross(frame.orientation[:3], frame.orientation[3:]) * (frame.stacking or 1)


def _pixel_size(frame: DicomFrame) -> float:
    return min(frame.kind.pixel_spacing, default=1.0)


def _by_position(frames: Frames) -> list[Frames]:
    """The frames at each position along the normal, in the order of their acquisition."""
    if not frames[0].position:
        # These may be slices, whose instance numbers say more than the times of their acquisition.
        return [sorted(_as_acquired(frames), key=lambda f: (f.echo, f.time, f.instance))]
    depths = np.array([frame.position for frame in frames]) @ _normal(frames[0])
    order = np.argsort(depths)
    is_step = np.diff(depths[order]) > _SAME_POSITION_PIXELS * _pixel_size(frames[0])
    runs = np.split(order, np.flatnonzero(is_step) + 1)
    return [_as_acquired([frames[index] for index in run]) for run in runs]


def _as_acquired(frames: Frames) -> Frames:
    clocks = [frame.clock for frame in frames]
    # Without dates, times that are over half a day apart lie on either side of midnight.
    passes_midnight = not any(f.day for f in frames) and max(clocks) - min(clocks) > _NOON

    def order(frame: DicomFrame) -> tuple[object, ...]:
        day = frame.day + (passes_midnight and frame.clock < _NOON)
        return frame.echo, frame.time, frame.acquisition, day, frame.clock

    return sorted(sorted(frames, key=_instance_order), key=order)


def _instance_order(frame: DicomFrame) -> tuple[object, ...]:
    return frame.echo, frame.time, frame.instance, natsort_key(frame.path), frame.number


def _stack(path: str, frames: Frames) -> Stack:
    slices = _by_position(frames)
    fewest, most = min(slices, key=len), max(slices, key=len)
    if len(fewest) != len(most):
        raise InputError(
            f"{path} has {len(most)} images at the position of {Path(most[0].path).name}, and"
            f" {len(fewest)} at that of {Path(fewest[0].path).name}; remove the copies, or add"
            " the missing files"
        )
    first, repeats = slices[0][0], slices[0]
    is_echoes = len(repeats) == len({frame.echo for frame in repeats})
    outer = {"C" if is_echoes else "T": len(repeats), "Z": len(slices)}
    outer = {letter: size for letter, size in outer.items() if size > 1}
    ordered = tuple(itertools.chain.from_iterable(zip(*slices, strict=True)))
    # PET gives each slice a scaling of its own, so their stored values cannot be compared.
    scales = len({frame.scaling for frame in frames}) > 1
    types = {frame.lut.dtype if frame.lut else frame.kind.dtype for frame in frames}
    dtype, plane = np.dtype(np.float32) if scales else np.result_type(*types), first.kind.shape
    array = _DicomArray(path, (*outer.values(), *plane), dtype, len(plane), ordered, scales)
    extras: dict[Extra, object] = {Extra.DICOM_TAGS: None}
    if first.kind.is_inverted:
        extras[Extra.INVERTED] = None
    if not scales and first.scaling != Scaling():
        extras[Extra.SCALING] = first.scaling
    stack = Stack(array, "".join(outer) + "YXS"[: len(plane)], extras=extras, name=path)
    stack = _with_padding(stack, array).revised(_is_read_differently(slices, array))
    if scales:
        stack = stack.warn("its slices differ in value scaling, so it is applied, in float32")
    if first.is_mosaic:
        stack = stack.warn("each image is a mosaic of slices, and is leveled as one plane")
    if "T" in outer and "Z" in outer and not first.stacking:
        stack = stack.doubt(*_doubts_about_time(repeats))
    return _placed(stack, [frames[0] for frames in slices])


def _doubts_about_time(repeats: Frames) -> list[str]:
    moments = [(f.time, f.acquisition, f.day, f.clock) for f in repeats]
    if len(set(moments)) == len(repeats):
        return []
    return [f"took the {len(repeats)} images at each position for T"]


def _with_padding(stack: Stack, array: "_DicomArray") -> Stack:
    paddings = {frame.padding for frame in array.frames}
    if not any(paddings):
        return stack
    padding = paddings.pop()
    if paddings or not padding or array.scales or any(frame.lut for frame in array.frames):
        # The tags are about stored values, and the stack's may equal those of real samples.
        mask = _PaddingMask(array.path, array.shape, np.dtype(bool), array.plane_ndim, array.frames)
        return stack.with_mask(mask)
    stack = stack.with_no_data(padding.value)
    if padding.value == padding.limit:
        return stack
    return stack.with_no_data_ranges([padding.ends]).revised()


def _is_read_differently(slices: list[Frames], array: "_DicomArray") -> bool:
    """Revision 1 knew no LUT, acquisition order or slice vector, and believed private groups."""
    first = array.frames[0]
    runs = [list(array.frames)] if first.stacking else slices
    return (
        any(frame.lut for frame in array.frames)
        or any(run != sorted(run, key=_instance_order) for run in runs)
        or (first.has_private_groups and (array.scales or len(slices[0]) > 1))
    )


def _placed(stack: Stack, slices: Frames) -> Stack:
    first = slices[0]
    if first.seconds and "T" in stack.axes:
        stack = replace(stack, spacing={"T": first.seconds}, units={"T": "second"})
    steps = dict(zip("YX", first.kind.pixel_spacing, strict=False))
    if not (first.position and steps):
        if steps and first.thickness and "T" in stack.axes:
            # For the user who says with --axes that the frames are slices.
            steps["Z"] = first.thickness
        units = dict.fromkeys(steps, "millimeter")
        return replace(stack, spacing={**stack.spacing, **steps}, units={**stack.units, **units})
    positions = np.array([frame.position for frame in slices])
    affine = np.eye(4)
    affine[:3, 0] = np.multiply(first.orientation[:3], steps["X"])
    affine[:3, 1] = np.multiply(first.orientation[3:], steps["Y"])
    affine[:3, 2] = _normal(first) * (first.thickness or 1)
    affine[:3, 3] = positions[0]
    if len(slices) > 1:
        affine[:3, 2] = (positions[-1] - positions[0]) / (len(slices) - 1)
        stack = stack.warn(*_irregularities(positions, first))
    placed = with_affine(stack, affine, "millimeter")
    return replace(placed, spacing={**placed.spacing, **steps})


def _irregularities(positions: Array, first: DicomFrame) -> list[str]:
    notes, run = [], positions[-1] - positions[0]
    steps = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    if np.ptp(steps) > _SAME_STEP * np.median(steps):
        notes.append(
            f"its slices have uneven steps, from {steps.min():.3g} to {steps.max():.3g} mm, or some"
            f" are missing; they are not resampled, and Z gets the mean, {steps.mean():.3g} mm"
        )
    sideways = np.linalg.norm(np.cross(run, _normal(first)))
    tilt = math.degrees(math.atan2(sideways, run @ _normal(first)))
    if tilt > _NO_TILT_DEGREES and sideways > _NO_TILT_PIXELS * _pixel_size(first):
        notes.append(
            f"it has a gantry tilt of {tilt:.1f}°; the slices are not resampled, and NIfTI and"
            " NRRD keep the tilt as a shear"
        )
    return notes


@dataclass(frozen=True)
class _FrameArray(PlaneArray):
    frames: tuple[DicomFrame, ...]

    def _read(self, indices: Sequence[PlaneIndex], window: Box) -> Planes:
        wanted = (self.frames[self._plane_number(index)] for index in indices)
        for _, run in itertools.groupby(wanted, lambda frame: frame.path):
            frames = list(run)
            for frame, pixels in zip(frames, read_pixels(frames), strict=True):
                yield self._converted(frame, pixels[window])

    @abstractmethod
    def _converted(self, frame: DicomFrame, stored: Array) -> Array: ...


@dataclass(frozen=True)
class _DicomArray(_FrameArray):
    scales: bool
    """Whether each frame's value scaling is applied."""

    def _converted(self, frame: DicomFrame, stored: Array) -> Array:
        if frame.lut:
            return frame.lut(stored)
        return stored * frame.scaling.slope + frame.scaling.intercept if self.scales else stored


class _PaddingMask(_FrameArray):
    def _converted(self, frame: DicomFrame, stored: Array) -> Array:
        return frame.padding.find(stored) if frame.padding else np.zeros(stored.shape, bool)
