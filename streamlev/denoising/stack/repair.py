"""Replacing spikes and subtracting stripes, before anything else sees the data.

The result is the reference of the leveling, which would otherwise put them back.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Readable, Shape
from streamlev.denoising.noise import spikes
from streamlev.denoising.noise.model import Faults
from streamlev.denoising.noise.sample import volume_axes
from streamlev.grid import along, grow, within
from streamlev.morphology.leveling import Rule

_DESTRIPING_BYTES = 96


@dataclass(frozen=True)
class Repair:
    faults: tuple[Faults, ...]
    """What to remove from each channel."""
    channels: Shape
    """As `Noise.shape`."""
    shape: Shape
    samples: np.dtype[Any]
    """The data's own type. A block of masked integers holds floats."""
    rule: Rule

    @property
    def plane_axes(self) -> tuple[int, ...]:
        return volume_axes(self.shape, self.rule.axes)[-2:]

    @property
    def reach(self) -> Shape:
        widths = (
            spikes.REACH * bool(each.spikes) + (each.stripes.reach if each.stripes else 0)
            for each in self.faults
        )
        return along(self.plane_axes, max(widths), len(self.shape))

    def working_bytes(self, dtype: np.dtype[Any], planes: int) -> float:
        """For each voxel of a block of that many planes: the result, and one plane's work."""
        stripes = _DESTRIPING_BYTES * any(each.stripes for each in self.faults)
        return dtype.itemsize + (dtype.itemsize + 1 + stripes) / planes

    def __call__(self, block: Array, box: Box) -> tuple[Array, Array]:
        """The repaired samples, which may be `block` itself, and the indices of each spike."""
        axes, result, found = self.plane_axes, block, [np.empty((0, block.ndim), np.intp)]
        order = [*(axis for axis in range(block.ndim) if axis not in axes), *axes]
        start = np.array([side.start for side in box])
        source = block.transpose(order)
        for index in np.ndindex(source.shape[:-2] if block.size else 0):
            voxel = start.copy()
            voxel[order[:-2]] += np.array(index, np.intp)
            faults = self.faults[np.ravel_multi_index(tuple(voxel), self.channels, mode="clip")]
            plane, places = self._plane(source[index][None], faults, start[list(axes)].tolist())
            if plane is not None:
                result = block.copy() if result is block else result
                result.transpose(order)[index] = plane[0]
                found.append(np.tile(voxel, (len(places), 1)))
                found[-1][:, axes] += places
        return result, np.concatenate(found)

    def _plane(self, plane: Array, faults: Faults, corner: list[int]) -> tuple[Array | None, Array]:
        """A (1, y, x) plane, or None if it needs no repair, and the (y, x) of its spikes."""
        repaired, places = None, np.empty((0, 2), np.intp)
        if faults.spikes and (found := faults.spikes.find(plane))[1].size:
            repaired = plane = plane.copy()
            plane[found[0]], places = found[1], np.transpose(found[0][1:])
        if faults.stripes:
            size = tuple(self.shape[axis] for axis in self.plane_axes)
            values = plane - faults.stripes.pattern(plane, corner, size)
            if self.samples.kind != "f":
                limits = np.iinfo(self.samples)
                values = np.rint(values).clip(limits.min, limits.max)
            # This keeps samples off the no-data values.
            repaired = self.rule.bounded(plane, values.astype(plane.dtype))
        return repaired, places


class Repaired:
    """`base`, repaired as it is read. Each read adds the indices of its spikes to `spikes`."""

    def __init__(self, base: Readable, repair: Repair, spikes: list[Array] | None = None) -> None:
        self.base, self.repair, self.spikes = base, repair, spikes
        self.shape, self.dtype, self.chunks = base.shape, base.dtype, base.chunks

    def __getitem__(self, box: Box, /) -> Array:
        wider = grow(box, self.repair.reach, self.shape)
        values, found = self.repair(self.base[wider], wider)
        if self.spikes is not None:
            self.spikes.append(found)
        return values[within(box, wider)]


def spikes_within(box: Box, spikes: list[Array]) -> Array:
    """The rows of indices that lie in `box`, counted from its corner."""
    start, stop = np.transpose([(side.start, side.stop) for side in box])
    indices = np.concatenate([np.empty((0, len(box)), np.intp), *spikes])
    return np.asarray(indices[((start <= indices) & (indices < stop)).all(axis=1)] - start)
