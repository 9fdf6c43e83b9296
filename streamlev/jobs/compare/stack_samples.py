"""Choosing samples of one channel of a stack, leveling them, and timing that."""

import math
import tempfile
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from streamlev.arrays import Array, Box, Readable, extent
from streamlev.grid import grow, within
from streamlev.jobs.stack.job import StackJob
from streamlev.media.stack import Stack, write_stack
from streamlev.media.stack.views import InMemory
from streamlev.morphology.leveling import Leveler
from streamlev.morphology.markers.fitted import FittedMarker

# A view is a plane of at most this side. A side view is less deep, as each slice must be decoded.
_SIDE, _DEPTHS = 512, (192, 64, 24, 8)
# Where the slices lie, as shares of depth and time, of height, and of width. The middle is first.
_PLACES = (
    (0.5, 0.5, 0.5),
    (0.3, 0.25, 0.25),
    (0.7, 0.75, 0.75),
    (0.1, 0.25, 0.75),
    (0.9, 0.75, 0.25),
)
# The halo is the marker's reach and this much for the leveling, but no more than a limit.
_LEVELING_HALO, _WIDEST_HALO, _DEEPEST_HALO = 2, 192, 12
_WARM_UP_SIDE = 16


def plane_axes(stack: Stack) -> str:
    """The letters of the rows and columns of a slice. A line has only columns."""
    return "".join(letter for letter in "ZYX" if letter in stack.axes)[-2:]


def slice_boxes(stack: Stack, channel: Mapping[str, int]) -> list[Box]:
    """Up to five planes, spread over the stack's depth, time and area."""
    drawn, boxes = plane_axes(stack), []
    for other, *in_plane in _PLACES:
        shares = dict(zip(drawn[::-1], in_plane[::-1], strict=False))
        box = tuple(
            slice(channel[letter], channel[letter] + 1)
            if letter in channel
            else _centred(shares.get(letter, other), _SIDE if letter in drawn else 1, size)
            for letter, size in stack.sizes.items()
        )
        if box not in boxes:
            boxes.append(box)
    return boxes


def side_boxes(stack: Stack, middle: Box, depth_axis: int, row: int) -> Iterator[Box]:
    """Ever shallower planes across `depth_axis`, through one row of the slice `middle`."""
    box, row_axis = list(middle), stack.axes.index(plane_axes(stack)[0])
    box[row_axis] = slice(middle[row_axis].start + row, middle[row_axis].start + row + 1)
    for depth in _DEPTHS:
        box[depth_axis] = _centred(0.5, depth, stack.array.shape[depth_axis])
        yield tuple(box)


def _centred(share: float, length: int, size: int) -> slice:
    start = max(min(int(share * size) - length // 2, size - length), 0)
    return slice(start, min(start + length, size))


@dataclass(frozen=True)
class LeveledBlock:
    """The voxels in `box`, as the engine holds them: NaN marks a missing one."""

    box: Box
    before: Array
    after: Array
    truth: Array | None
    repaired: Array
    """`before`, without the spikes and stripes that were removed on purpose."""

    def part(self, box: Box) -> "LeveledBlock":
        inner = within(box, self.box)
        truth = None if self.truth is None else self.truth[inner]
        return LeveledBlock(box, self.before[inner], self.after[inner], truth, self.repaired[inner])


@dataclass
class Rate:
    """An amount, such as seconds or bytes, per voxel measured so far."""

    amount: float = 0
    samples: int = 0

    def add(self, amount: float, samples: int) -> None:
        self.amount += amount
        self.samples += samples

    def times(self, samples: float) -> float:
        return samples * self.amount / (self.samples or 1)


@dataclass
class SampleLeveler:
    """Levels boxes of a stack as its whole job would, on one thread, and notes the cost."""

    job: StackJob
    truth: Readable | None
    reading: Rate = field(default_factory=Rate)
    leveling: Rate = field(default_factory=Rate)
    writing: Rate = field(default_factory=Rate)
    stored_bytes: Rate = field(default_factory=Rate)

    def __post_init__(self) -> None:
        job, volume = self.job, self.job.volume
        self._reference, self._marker, self._rule = volume.repaired(), volume.marker, volume.rule
        letters, drawn = job.stack.axes, plane_axes(job.stack)
        limits = [_WIDEST_HALO if letter in drawn else _DEEPEST_HALO for letter in letters]
        self._halo = tuple(
            min(reach + _LEVELING_HALO, limits[axis]) * (axis in job.axes)
            for axis, reach in enumerate(self._marker.reach)
        )

    def seconds_for(self, box: Box) -> float:
        """How long `level` would take, at the rates measured so far."""
        padded = grow(box, self._halo, self._reference.shape)
        decoded = _decoded(padded, self._reference) * (1 if self.truth is None else 2)
        return self.reading.times(decoded) + self.leveling.times(math.prod(extent(padded)))

    def level(self, box: Box) -> LeveledBlock:
        padded = grow(box, self._halo, self._reference.shape)
        began = time.perf_counter()
        before = self._reference[padded]
        self.reading.add(time.perf_counter() - began, _decoded(padded, self._reference))
        if not self.leveling.samples:
            self._warm_up(before, padded)

        began = time.perf_counter()
        after = self._leveled(before, padded)
        self.leveling.add(time.perf_counter() - began, before.size)
        self._store(after)
        inner = within(box, padded)
        truth = None if self.truth is None else self.truth[box]
        repaired = before[inner].copy()
        source = self.job.volume.reference[box] if self.job.volume.repair else repaired
        return LeveledBlock(box, source, after[inner].copy(), truth, repaired)

    def _leveled(self, block: Array, box: Box) -> Array:
        return self.leveled_toward(self._marker, block, box)

    def leveled_toward(self, fitted: FittedMarker, block: Array, box: Box) -> Array:
        rule = self._rule.within(box)
        marker = rule.bounded(block, fitted(block, box, self._reference))
        leveler = Leveler(rule.tolerant(block, marker), rule)
        return leveler.settle(leveler.step(marker))

    def _warm_up(self, block: Array, box: Box) -> None:
        """Load the kernels and the writer now, or the estimate of time would count that."""
        corner = tuple(slice(s.start, min(s.start + _WARM_UP_SIDE, s.stop)) for s in box)
        self._store(self._leveled(block[within(corner, box)].copy(), corner))
        self.writing, self.stored_bytes = Rate(), Rate()

    def _store(self, leveled: Array) -> None:
        """Write a result as zarr, to see how long that takes and how well it compresses."""
        stored = np.nan_to_num(leveled).astype(self.job.stack.array.dtype, copy=False)
        with tempfile.TemporaryDirectory(prefix="streamlev-") as folder:
            began = time.perf_counter()
            write_stack(Stack(InMemory(stored), self.job.stack.axes), Path(folder, "sample.zarr"))
            self.writing.add(time.perf_counter() - began, stored.size)
            files = [path for path in Path(folder).rglob("*") if path.is_file()]
            self.stored_bytes.add(sum(path.stat().st_size for path in files), stored.size)


def _decoded(box: Box, array: Readable) -> int:
    """The number of voxels in all the chunks or strips that `box` touches."""
    units = tuple(max(side, 1) for side in array.chunks)
    return math.prod(
        min(-(-side.stop // unit) * unit, size) - side.start // unit * unit
        for side, unit, size in zip(box, units, array.shape, strict=True)
    )
