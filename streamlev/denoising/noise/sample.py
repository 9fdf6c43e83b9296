"""The fixed sample of a stack on which its noise is measured.

Which voxels are read depends on the shape alone. Storage chunks only decide how reads are grouped.
"""

import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from streamlev.arrays import Array, Readable, Shape
from streamlev.kernels.denoise.blocks import BLOCK

_VOXELS = 1 << 21
TILE = 64
"""The side of a tile, where the sample of a plane is a mosaic."""
_FEWEST_SLABS = 4
_MOST_PLANES = 64
"""Reading one slab may mean decoding whole planes."""


def volume_axes(shape: Shape, axes: tuple[int, ...]) -> tuple[int, ...]:
    """The leveled axes in the order (z, y, x), in which one thinner than a block comes first."""
    return tuple(sorted(axes, key=lambda axis: min(shape[axis], BLOCK)))


def sample_slabs(
    data: Readable | Array, axes: tuple[int, ...], channel: Mapping[int, int]
) -> Iterator[Array]:
    """A few (z, y, x) slabs of one channel, each at most a block deep.

    A large plane is reduced to a mosaic of tiles, whose sides are whole numbers of blocks.
    `channel` gives the index along each channel axis.
    """
    shape = data.shape
    order = volume_axes(shape, axes)
    plane, deep = order[-2:], order[:-2]
    pooled = [axis for axis in range(len(shape)) if axis not in axes and axis not in channel]
    depth = math.prod(min(shape[axis], BLOCK) for axis in deep)
    counts = [shape[axis] for axis in pooled] + [shape[axis] // depth for axis in deep]
    available, area = math.prod(counts), math.prod(shape[axis] for axis in plane)
    wanted = min(max(_VOXELS // (depth * area), _FEWEST_SLABS), _MOST_PLANES // depth, available)

    runs = {axis: [range(index, index + 1)] for axis, index in channel.items()}
    room = _VOXELS // (wanted * depth)
    *shorter, longer = sorted(plane, key=shape.__getitem__)
    for axis in shorter:
        runs[axis] = _tiles(shape[axis], math.isqrt(room))
        room //= sum(map(len, runs[axis]))
    runs[longer] = _tiles(shape[longer], room)
    for n in range(wanted):
        # Each axis has its own stride, so that slabs differ in Z as well as in time.
        place = np.unravel_index(_spread(n, wanted, available, math.prod(counts[1:])), counts)
        for axis, index in zip([*pooled, *deep], map(int, place), strict=True):
            step = depth if axis in deep else 1
            runs[axis] = [range(index * step, (index + 1) * step)]
        slab = _gather(data, [runs[axis] for axis in range(len(shape))], plane)
        slab = np.moveaxis(slab, order, range(-len(order), 0))
        yield slab.reshape((1, 1, *slab.shape)[-3:])


def _spread(n: int, wanted: int, available: int, inner: int) -> int:
    """The `n`th of `wanted` flat indices, each from its own share of those available."""
    start, stop = n * available // wanted, (n + 1) * available // wanted
    if stop - start < 2 * inner:
        return (start + stop) // 2
    return (start + stop) // 2 // inner * inner + (2 * n + 1) * inner // (2 * wanted)


def _tiles(size: int, room: int) -> list[range]:
    """Evenly spread runs along an axis, of about `room` voxels in all."""
    if size <= max(room, TILE):
        return [range(size)]
    count, slots = max(room // TILE, 1), size // TILE
    starts = ((2 * n + 1) * slots // (2 * count) * TILE for n in range(count))
    return [range(start, start + TILE) for start in starts]


def _gather(data: Readable | Array, runs: list[list[range]], plane: tuple[int, ...]) -> Array:
    """The voxels where the runs of all axes cross. Runs that share a chunk are read together."""
    indices = [np.concatenate([np.asarray(run) for run in each]) for each in runs]
    if isinstance(data, np.ndarray):
        return np.asarray(data[np.ix_(*indices)])
    groups = []
    for axis, (along, chunk) in enumerate(zip(indices, data.chunks, strict=True)):
        apart = np.diff(along // max(chunk, 1)) > 0
        if axis in plane:
            apart &= np.diff(along) > 1  # Read adjacent TIFF strips together.
        groups.append(np.split(np.arange(along.size), np.flatnonzero(apart) + 1))
    gathered = np.empty([along.size for along in indices], data.dtype)
    for places in itertools.product(*groups):
        wanted = [along[place] for along, place in zip(indices, places, strict=True)]
        box = tuple(slice(int(along[0]), int(along[-1]) + 1) for along in wanted)
        values = data[box]
        for axis, along in enumerate(wanted):
            if len(along) < values.shape[axis]:
                values = values.take(along - along[0], axis)
        gathered[tuple(slice(place[0], place[-1] + 1) for place in places)] = values
    return gathered
