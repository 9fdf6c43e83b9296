"""The denoised marker's kernels in plain NumPy, in the same order of float32 operations."""

import numpy as np

from streamlev.kernels.denoise import dct
from streamlev.kernels.denoise.shrink import FAINTEST_PILOT, LEAST_VARIANCE, NEIGHBOUR_SHARE


def transform(blocks, butterflies=dct.forward):
    """Of (row, column, block) arrays. The butterflies are held against SciPy's DCT on their own."""
    once = np.array(butterflies.py_func(blocks))
    return np.array(butterflies.py_func(once.swapaxes(0, 1)))


def block_sums(blocks):
    values = blocks.reshape(64, -1)
    while len(values) > 1:
        values = np.add(*np.split(values, 2))
    return values[0]


def corners(lattice, height, width):
    return [
        (min(max(y, 0), height - 8), min(max(x, 0), width - 8))
        for y in range(-7, height)
        for x in range(-7, width)
        if x % 8 == lattice[y % 8]
    ]


def cut(plane, places):
    return np.stack([plane[y : y + 8, x : x + 8] for y, x in places], axis=-1)


def variances(plane, places, curve, scales):
    knots, values, gradients = curve
    totals = block_sums(cut(plane, places))
    knot = np.maximum(np.searchsorted(knots, totals) - 1, 0)
    variance = values[knot] + np.maximum(totals - knots[knot], 0) * gradients[knot]
    cells = np.minimum((np.array(places) + 4) // 8, np.subtract(scales.shape, 1))
    return np.maximum(variance * scales[tuple(cells.T)], LEAST_VARIANCE)


def wiener_gains(pilot_blocks, variance, precisions, floors):
    power = np.square(transform(pilot_blocks)) * precisions
    wide = np.pad(power, [(1, 1), (1, 1), (0, 0)], mode="edge")
    around = (wide[:-2, 1:-1] + wide[2:, 1:-1]) + (wide[1:-1, :-2] + wide[1:-1, 2:])
    power = power + around * NEIGHBOUR_SHARE
    faint = block_sums(np.square(pilot_blocks)) < FAINTEST_PILOT * variance
    return np.maximum(power / (power + variance), floors) * (floors.any() | ~faint)


def shrink(planes, lattices, curve, tables, scales):
    result = np.empty_like(planes)
    for plane, table, pilot in zip(planes, tables, result, strict=True):
        limits, precisions, floors = table[..., None]
        for second, lattice in enumerate(lattices):
            places = corners(lattice, *plane.shape)
            variance = variances(planes[0], places, curve, scales)
            coefficients = transform(cut(plane, places))
            if second:
                gains = wiener_gains(cut(pilot, places), variance, precisions, floors)
            else:
                gains = np.maximum(np.square(coefficients) > limits * variance, floors)
            weight = 1 / (variance * (1 + block_sums(gains * gains)))
            blocks = transform(coefficients * gains, dct.backward) * weight
            sums, weights = np.zeros((2, *plane.shape), np.float32)
            for n, (y, x) in enumerate(places):
                sums[y : y + 8, x : x + 8] += blocks[..., n]
                weights[y : y + 8, x : x + 8] += weight[n]
            pilot[...] = sums / weights
    return result


def mix(matrix, planes):
    return np.array(
        [sum(w * plane for w, plane in zip(row, planes, strict=True)) for row in matrix]
    )


def halve(plane, top, left):
    for odd in (top % 2, left % 2):
        wide = np.pad(plane, [(1 + odd, 1 + (odd + len(plane)) % 2), (0, 0)], mode="edge")
        plane = ((wide[:-3:2] + wide[3::2]) * 0.125 + (wide[1:-2:2] + wide[2:-1:2]) * 0.375).T
    return plane


def double(plane):
    for _ in range(2):
        wide = np.pad(plane, [(1, 1), (0, 0)], mode="edge")
        before, own, after = wide[:-2], wide[1:-1] * 0.625, wide[2:]
        pairs = own + before * 0.3125 + after * 0.0625, own + after * 0.3125 + before * 0.0625
        plane = np.stack(pairs, axis=1).reshape(-1, plane.shape[1]).T
    return plane


def filter_slab(planes, design, turn, top, left, scale=0):
    _, height, width = planes.shape
    margins = [(0, 0), (0, max(8 - height, 0)), (0, max(8 - width, 0))]
    lattices, tables = design.geometry.lattices(turn, top, left), design.tables[scale]
    padded, uniform = np.pad(planes, margins, mode="symmetric"), np.ones((1, 1), np.float32)
    result = shrink(padded, lattices, design.curve, tables, uniform)[:, :height, :width]
    if scale < design.geometry.halvings:
        halved = halve(planes[0], top, left)[None]
        coarse = filter_slab(halved, design, turn, top // 2, left // 2, scale + 1)[0]
        correction = double(coarse - halve(result[0], top, left))
        result[0] += correction[top % 2 :, left % 2 :][:height, :width]
    return result


def denoise_volume(volume, corner, design):
    """For 16-bit integers."""
    depth, step = design.geometry.depth, design.geometry.step
    samples = (volume.astype(np.float32) - design.offset) / design.unit
    sums, weights = np.zeros_like(samples), np.zeros((len(volume), 1, 1), np.float32)
    for start in range(len(volume) - depth + 1):
        turn, off_lattice = divmod(corner[0] + start, step)
        if not off_lattice or start in (0, len(volume) - depth):
            slab = slice(start, start + depth)
            planes = filter_slab(mix(design.forward, samples[slab]), design, turn, *corner[1:])
            sums[slab] += mix(design.backward, planes)
            weights[slab, 0, 0] += design.window
    limits = np.iinfo(volume.dtype)
    moved = (sums / weights - samples) * design.unit + volume
    return np.rint(moved).clip(limits.min, limits.max).astype(volume.dtype)


def spikes(planes, rule):
    """Each spike's index with its replacement, a pixel at a time and without the quick tests."""
    near = [(-1, -1), (-1, 0), (-1, 1), (0, 1), (1, 1), (1, 0), (1, -1), (0, -1)]
    turned = zip(near, near[1:] + near[:1], strict=True)
    ring = [step for a, b in turned for step in (np.add(a, a), np.add(a, b))]
    found, (_, height, width) = {}, planes.shape

    def inside(at, size):
        return 1 - at if at < 0 else at if at < size else 2 * size - 3 - at

    def around(z, y, x, steps):
        return np.array(
            [planes[z, inside(y + a, height), inside(x + b, width)] for a, b in steps], float
        )

    for z, y, x in np.ndindex(planes.shape):
        value, inner, outer = float(planes[z, y, x]), around(z, y, x, near), around(z, y, x, ring)
        if np.isnan(value + inner.sum() + outer.sum()):
            continue
        ground = np.clip(value, np.sort(outer)[5], np.sort(outer)[-6])
        rise = value - ground
        least = (
            rule.height**2 + rule.growth * max(ground + max(rise, 0) / 2 - rule.level, 0)
        ) ** 0.5
        if abs(rise) <= least:
            continue
        outward = np.sort(inner)[:: -1 if rise > 0 else 1]
        skirt = (
            abs(rise)
            * (outward[3 - (y in (0, height - 1)) - (x in (0, width - 1))] - ground)
            / rise
        )
        roughness = np.sort(np.abs(np.diff(outer)))[5]
        rays = ((around(z, y, x, np.outer([1, 2, 3, 4], step)) - ground) / rise for step in near)
        is_sharp = max(skirt - 0.2 * least, 1.7 * roughness - 0.1 * least) < abs(rise) / 6
        runs = [[*((ray > 0.5) & (ray < 2)), False].index(False) for ray in rays]
        if is_sharp and max(np.add(runs[:4], runs[4:])) < 4:
            found[z, y, x] = outward[4]
    return found


def cell_power(planes, design):
    rows, columns = planes.shape[1] // 8, planes.shape[2] // 8
    places = [(8 * y, 8 * x) for y, x in np.ndindex(rows, columns)]
    variance = variances(planes[0], places, design.curve, np.ones((1, 1), np.float32))
    cells = np.zeros(len(places), np.float32)
    for plane, weights in zip(planes, design.noise_weights, strict=True):
        coefficients = transform(cut(plane, places))
        cells += block_sums(coefficients * weights[..., None] * coefficients) / variance
    return cells.reshape(rows, columns)
