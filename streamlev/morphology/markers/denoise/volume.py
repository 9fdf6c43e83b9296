"""Denoising one channel's (z, y, x) volume, a slab of slices at a time."""

from collections.abc import Sequence

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.denoise.blocks import BLOCK
from streamlev.kernels.denoise.mix import mix
from streamlev.kernels.denoise.shrink import shrink
from streamlev.morphology.markers.denoise.design import Design

LARGEST = 2.0**20
"""Samples are held within this many deviations, so that float32 cannot overflow."""


def denoise_volume(source: Array, result: Array, corner: Sequence[int], design: Design) -> None:
    """`corner` is where `source` starts in the whole volume, to which all blocks are anchored."""
    slices, height, width = source.shape
    depth, step = design.geometry.depth, design.geometry.step
    # Slice z is kept at z % depth in both rings.
    samples, sums, planes = np.zeros((3, depth, height * width), np.float32)
    weights, in_order = np.zeros(depth, np.float32), np.arange(depth)
    work = np.empty(3 * max(height, BLOCK) * max(width, BLOCK), np.float32)
    last = slices - depth
    starts = sorted({0, *range(-corner[0] % step, last, step), last})
    loaded = 0
    for start, following in zip(starts, [*starts[1:], slices], strict=True):
        for z in range(loaded, loaded := start + depth):
            _normalize(source[z], design, samples[z % depth].reshape(height, width))
        ring = (start + in_order) % depth
        mix(design.forward, samples, ring, planes, in_order, False)
        place = (corner[0] + start, corner[1], corner[2])
        _denoise_planes(planes.reshape(depth, height, width), place, design, 0, work)
        mix(design.backward, planes, in_order, sums, ring, True)
        weights[ring] += design.window
        for z in range(start, following):
            change = sums[z % depth]
            change /= weights[z % depth]
            change -= samples[z % depth]
            _apply(change.reshape(height, width), source[z], design.unit, result[z])
            change[:] = weights[z % depth] = 0


def _normalize(plane: Array, design: Design, target: Array) -> None:
    real = np.promote_types(plane.dtype, np.float32)
    with np.errstate(over="ignore"):
        scaled = np.subtract(plane, design.offset, dtype=real)
        scaled /= design.unit
    np.clip(scaled, -LARGEST, LARGEST, out=target)


def _apply(change: Array, plane: Array, unit: float, target: Array) -> None:
    """Adding the change, rather than scaling back, keeps the precision of wide types."""
    moved = np.multiply(change, unit, dtype=np.promote_types(plane.dtype, np.float32))
    with np.errstate(over="ignore"):
        moved += plane
    if plane.dtype.kind != "f":
        limits = np.iinfo(plane.dtype)
        np.rint(moved, out=moved).clip(limits.min, limits.max, out=moved)
    target[...] = moved


def _denoise_planes(
    planes: Array, corner: Sequence[int], design: Design, scale: int, work: Array
) -> None:
    """In place. The first plane then takes its low frequencies from a halved copy."""
    slab, top, left = corner
    coarse = _halve(planes[0], top, left)[None] if scale < design.geometry.halvings else None
    _, height, width = planes.shape
    padded = planes
    if min(height, width) < BLOCK:
        margins = [(0, 0), (0, max(BLOCK - height, 0)), (0, max(BLOCK - width, 0))]
        padded = np.pad(planes, margins, mode="symmetric")
    _, rows, columns = padded.shape
    shrink(
        padded,
        design.geometry.lattices(slab, top, left),
        design.curve,
        design.tables[scale],
        np.ones((1, 1), np.float32),
        work[: 3 * rows * columns].reshape(3, rows, columns),
        np.empty((2, rows + BLOCK, columns // BLOCK + 2), np.float32),
    )
    if padded is not planes:
        planes[...] = padded[:, :height, :width]
    if coarse is not None:
        _denoise_planes(coarse, (slab, top // 2, left // 2), design, scale + 1, work)
        correction = _double(coarse[0] - _halve(planes[0], top, left))
        planes[0] += correction[top % 2 :, left % 2 :][:height, :width]


def _halve(plane: Array, top: int, left: int) -> Array:
    """Weights of 1, 3, 3, 1 around each pair of samples that starts at an even place."""
    for start in (top, left):
        odd = start % 2
        wide = np.pad(plane, [(1 + odd, 1 + (odd + len(plane)) % 2), (0, 0)], mode="edge")
        plane = ((wide[:-3:2] + wide[3::2]) * 0.125 + (wide[1:-2:2] + wide[2:-1:2]) * 0.375).T
    return np.ascontiguousarray(plane)


def _double(plane: Array) -> Array:
    """Smooth enough to leave out the coarse plane's highest frequencies, which hold aliases."""
    for _ in range(2):
        wide = np.pad(plane.T, [(1, 1), (0, 0)], mode="edge")
        before, middle, after = wide[:-2], wide[1:-1] * 0.625, wide[2:]
        plane = np.empty_like(wide, shape=(2 * len(middle), wide.shape[1]))
        plane[::2] = middle + before * 0.3125 + after * 0.0625
        plane[1::2] = middle + after * 0.3125 + before * 0.0625
    return plane
