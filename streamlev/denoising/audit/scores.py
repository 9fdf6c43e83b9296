"""Scoring each voxel: by how many deviations does the result differ from the raw data around it?"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from streamlev.arrays import Array, Box, Readable, Shape, extent
from streamlev.denoising.audit.windows import Taper, bell, tapers_for, threshold_for
from streamlev.denoising.audit.yardstick import Yardstick
from streamlev.denoising.noise.model import Noise, NoiseModel
from streamlev.denoising.noise.sample import sample_slabs, volume_axes
from streamlev.denoising.noise.spikes import REACH as SPIKE_REACH
from streamlev.denoising.stack.design import Geometry
from streamlev.denoising.stack.local import place_reach
from streamlev.denoising.stack.volume import factors_by_place
from streamlev.grid import grow, within
from streamlev.kernels.windows import look_up, strongest_scores

WORKING_BYTES = 24
"""For each voxel of a block: two padded arrays, the scores and their windows, and conversions."""
PLANE_BYTES = 128
"""For each voxel of one plane, when stripes are found in it."""
_LARGEST = 1e12
"""Differences are held within this many deviations, so that float32 cannot overflow."""
_STEPS = 4096


class Scored(NamedTuple):
    """For one (z, y, x) volume."""

    scores: Array
    """The strongest of any window. It is positive where the result is brighter."""
    tapers: Array
    """The number of that window."""
    spikes: int = 0
    """How many the result removed."""
    striped: int = 0
    """The voxels from which it removed a stripe of half a deviation or more."""


@dataclass(frozen=True)
class Scorer:
    """The test of any result against one raw stack."""

    shape: Shape
    order: tuple[int, ...]
    """The axes that windows span, as (z, y, x)."""
    channels: Shape
    yardsticks: tuple[Yardstick | None, ...]

    @classmethod
    def of(cls, raw: Readable, axes: tuple[int, ...], noise: Noise) -> Self:
        order = volume_axes(raw.shape, axes)
        size = (1, 1, *(raw.shape[axis] for axis in order))[-3:]

        def yardstick(index: Shape, model: NoiseModel) -> Yardstick | None:
            return Yardstick.of(model, size, sample_of(raw, axes, noise.shape, index))

        each = map(yardstick, np.ndindex(noise.shape), noise.models)
        return cls(raw.shape, order, noise.shape, tuple(each))

    @property
    def size(self) -> Shape:
        """Of one volume, as (z, y, x)."""
        return (1, 1, *(self.shape[axis] for axis in self.order))[-3:]

    @property
    def tapers(self) -> tuple[Taper, ...]:
        return tapers_for(self.size)

    @property
    def threshold(self) -> float:
        return threshold_for(math.prod(self.shape), self.size)

    @property
    def reach(self) -> Shape:
        deep, tall, wide = _reach(self.tapers)
        more = max((_plane_reach(each.model) for each in self.yardsticks if each), default=0)
        return self.on_axes((deep, tall + more, wide + more), 0)

    def on_axes(self, sizes: Shape, elsewhere: int) -> Shape:
        """(z, y, x) sizes, for each axis of the stack."""
        known = dict(zip(reversed(self.order), reversed(sizes), strict=False))
        return tuple(known.get(axis, elsewhere) for axis in range(len(self.shape)))

    def volumes(self, box: Box) -> Iterator[tuple[Box, int]]:
        """Each channel and time point of `box`, with the number of its channel."""
        counts = [1 if axis in self.order else n for axis, n in enumerate(extent(box))]
        for index in np.ndindex(*counts):
            part = tuple(
                side if axis in self.order else slice(side.start + n, side.start + n + 1)
                for axis, (side, n) in enumerate(zip(box, index, strict=True))
            )
            corner = tuple(side.start for side in part)
            yield part, int(np.ravel_multi_index(corner, self.channels, mode="clip"))

    def as_volume(self, values: Array) -> Array:
        """A (z, y, x) view of a block that holds one volume."""
        count = len(self.order)
        moved = np.moveaxis(values, self.order, range(-count, 0))
        return np.asarray(moved[(0,) * (values.ndim - count) + (None,) * (3 - count)])

    def score(self, raw: Array, result: Array, box: Box, core: Box, channel: int) -> Scored:
        """The scores in `core`, from one volume's samples in `box`. NaN is left out."""
        inner = (slice(0, 1),) * 2 + tuple(within(core, box)[axis] for axis in self.order)
        corner = (0, 0, *(box[axis].start for axis in self.order))[-3:]
        if not (yardstick := self.yardsticks[channel]):
            size = extent(inner[-3:])
            return Scored(np.zeros(size, np.float32), np.zeros(size, np.uint8))
        pair = self.as_volume(raw), self.as_volume(result)
        return _score_volume(*pair, inner[-3:], corner, self.size, yardstick)


def sample_of(data: Readable, axes: tuple[int, ...], channels: Shape, index: Shape) -> Array:
    """The (slab, z, y, x) voxels on which the noise of the channel at `index` is measured."""
    channel = {axis: n for axis, n in enumerate(index) if channels[axis] > 1}
    return np.array(list(sample_slabs(data, axes, channel)))


def _reach(tapers: tuple[Taper, ...]) -> Shape:
    return tuple(np.max([taper.reach for taper in tapers], axis=0).tolist())


def _plane_reach(model: NoiseModel) -> int:
    spikes, stripes = model.faults.spikes, model.faults.stripes
    by_place = place_reach(Geometry(1, 0)) * bool(model.by_place)
    return SPIKE_REACH * bool(spikes) + max(by_place, stripes.reach if stripes else 0)


def _score_volume(
    raw: Array, result: Array, core: Box, corner: Shape, size: Shape, yardstick: Yardstick
) -> Scored:
    reach, model = _reach(yardstick.tapers), yardstick.model
    # Only what the windows of the core cover is kept, with zeros beyond the stack.
    covered = tuple(slice(s.start - n, s.stop + n) for s, n in zip(core, reach, strict=True))
    held = grow(core, reach, raw.shape)
    excess, variance = np.zeros((2, *extent(covered)), np.float32)
    first, last = model.levels[0], model.levels[-1]
    table = model.variance_at(np.linspace(first, last, _STEPS)) / model.deviation**2
    curve = table.astype(np.float32), first, (_STEPS - 1) / (last - first or math.inf)
    spikes = striped = 0
    for z in range(held[0].start, held[0].stop):
        at = (z - covered[0].start, *within(held, covered)[1:])
        plane, is_spike, is_striped = _difference(
            raw[z], result[z], corner, size, model, excess[at], held[1:]
        )
        look_up(np.ascontiguousarray(result[z][held[1:]], float), excess[at], *curve, variance[at])
        if model.by_place:
            variance[at] *= factors_by_place(plane[None], corner, model)[0][held[1:]]
        if core[0].start <= z < core[0].stop:
            spikes += 0 if is_spike is None else int(np.count_nonzero(is_spike[core[1:]]))
            striped += 0 if is_striped is None else int(np.count_nonzero(is_striped[core[1:]]))
    scores, chosen = window_scores(excess, variance, yardstick)
    return Scored(scores, chosen, spikes, striped)


def _difference(
    raw: Array, result: Array, corner: Shape, size: Shape, model: NoiseModel, out: Array, kept: Box
) -> tuple[Array, Array | None, Array | None]:
    """Fill `out` with a plane's result minus its raw data, in deviations, within `kept`.

    A result may keep spikes and stripes, or remove them. Returns the raw plane without its spikes,
    and masks of the spikes and the stripes that were removed.
    """
    is_spike = is_striped = None
    with np.errstate(over="ignore", invalid="ignore"):
        difference = np.subtract(result, raw, dtype=np.result_type(raw, result, np.float32))
        if model.faults.spikes:
            (_, *places), values = model.faults.spikes.find(raw[None])
            at, is_spike = tuple(places), np.zeros(raw.shape, bool)
            ends = difference[at], np.subtract(result[at], values, dtype=difference.dtype)
            difference[at] = np.clip(0, np.minimum(*ends), np.maximum(*ends))
            is_spike[at] = np.abs(ends[0]) > np.abs(ends[1])
            raw = raw.copy()
            raw[at] = values
        if model.faults.stripes:
            pattern = model.faults.stripes.pattern(difference[None], corner[1:], size[1:])[0]
            difference, is_striped = difference - pattern, np.abs(pattern) > model.deviation / 2
        np.clip(difference[kept] / model.deviation, -_LARGEST, _LARGEST, out=out)
    return raw, is_spike, is_striped


def window_scores(excess: Array, variance: Array, yardstick: Yardstick) -> tuple[Array, Array]:
    """The strongest score and its window, for all but the windows' reach around the arrays."""
    tapers, (slices, height, width) = yardstick.tapers, excess.shape
    deep, tall, wide = reach = _reach(tapers)
    steps = np.array([(height * width, width + taper.slant, 1) for taper in tapers])
    weights = np.zeros((len(tapers), 3, max(reach) + 1), np.float32)
    for rows, taper in zip(weights, tapers, strict=True):
        for row, whole in zip(rows, map(bell, taper.sigmas), strict=True):
            row[: len(whole) // 2 + 1] = whole[len(whole) // 2 :]
    shape = slices - 2 * deep, height, width
    scores, chosen = np.zeros(shape, np.float32), np.zeros(shape, np.uint8)
    planes = (each.reshape(len(each), -1) for each in (scores, chosen))
    start = deep * height * width
    strongest_scores(
        excess.ravel(), variance.ravel(), start, steps, weights, yardstick.terms, *planes
    )
    inner = slice(None), slice(tall, height - tall), slice(wide, width - wide)
    return scores[inner], chosen[inner]
