"""The motion kernels in plain NumPy."""

import numpy as np
from scipy.linalg import hadamard

from streamlev.kernels.motion.search import BORDER, PHASES
from streamlev.kernels.motion.shift import CUBIC

F32 = np.float32
CROSS = np.array([(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)])


def add_border(picture, bordered):
    bordered[:] = np.pad(picture, BORDER, "edge")


def halve(bordered, half):
    height, width = np.subtract(half.shape, 2 * BORDER)
    blocks = bordered[BORDER:, BORDER:][: 2 * height, : 2 * width].reshape(height, 2, width, 2)
    add_border((blocks.sum((1, 3)) + 2) // 4, half)


def tiles_of(field, stride):
    return [(index, corner(index, stride)) for index in np.ndindex(field.shape[1:3])]


def corner(index, stride):
    return BORDER + np.multiply(index, stride) - (16 - stride) // 2


def tile(picture, place, dy=0, dx=0):
    y, x = place[0] + dy, place[1] + dx
    assert min(y, x) >= 0
    return picture[y : y + 16, x : x + 16].astype(np.int64).reshape(16, 16)


def inside(place, picture):
    return np.clip(place, BORDER - 16, np.subtract(picture.shape, BORDER))


def match(frames, frame, others, stride, coarse, field):
    for slot, other in enumerate(others):
        for (row, column), place in tiles_of(field, stride):
            parents = (np.array([row, column]) * stride + stride // 2) // 32 + CROSS
            parents = parents.clip(0, np.subtract(coarse.shape[1:3], 1))
            guesses = [2 * coarse[slot, y, x] for y, x in parents]
            guesses += [field[slot, row, column - 1]] * (column > 0)
            guesses += [field[slot, row - 1, column]] * (row > 0)
            own = tile(frames[frame], place)
            best = best_of(own, frames[other], place, [place + guess for guess in guesses])
            for _ in range(8):
                best = best_of(own, frames[other], best, best + CROSS[1:])
            field[slot, row, column] = best - place


def best_of(own, picture, best, places):
    def distance(place):
        return int(np.abs(own - tile(picture, place))[::2].sum())

    for place in inside(np.array(places), picture):
        if distance(place) < distance(best) - distance(best) // 32:
            best = place
    return best


def straighten(frames, frame, others, stride, smooth, field):
    for slot, other in enumerate(others):
        for index, place in tiles_of(field, stride):
            own, picture = tile(frames[frame], place), frames[other]
            places = place + field[slot][index], inside(place + smooth[slot][index], picture)
            old, new = (np.abs(own - tile(picture, each))[::2].sum() for each in places)
            if new <= 1.5 * old:
                field[slot][index] = places[1] - place


def refine(frames, frame, others, stride, level, field):
    for index, place in tiles_of(field, stride):
        own, right, below, left, above = (tile(frames[frame], place, *d)[::2] for d in CROSS)
        down, across = below - above, right - left
        yy = np.sum(down**2 + 4 * (below - own) ** 2) / 2 + 400 * level**2
        xx = np.sum(across**2 + 4 * (right - own) ** 2) / 2 + 400 * level**2
        xy = float(np.sum(down * across))
        for slot, other in enumerate(others):
            found = inside(place + field[slot][index], frames[other])
            gap = own - tile(frames[other], found)[::2]
            y, x = np.sum(gap * down), np.sum(gap * across)
            scale = 2 * PHASES / (yy * xx - xy * xy)
            phases = (np.array([xx * y - xy * x, yy * x - xy * y]) * scale).clip(-12, 12).round()
            field[slot][index] = (found - place) * PHASES + phases * (np.abs(phases) > 1)


def residual(frames, frame, other, place, vector):
    """A tile's match less the tile, in sixteenths."""
    whole, (down, across) = inside(place + vector // PHASES, frames[other]), vector % PHASES

    def moved_across(dy):
        taps = enumerate(CUBIC[across], -1)
        return sum(tile(frames[other], whole, dy, dx) * tap for dx, tap in taps)

    moved = sum(moved_across(dy) * tap // 256 for dy, tap in enumerate(CUBIC[down], -1))
    rounded = moved + np.count_nonzero(CUBIC[down]) // 2 if down else (moved_across(0) + 2) // 4
    return rounded - 16 * tile(frames[frame], place)


def measure(frames, frame, others, stride, field, tiles, found):
    details, variances = found[2:4], found[4:]
    for n, index in enumerate(map(tuple, tiles)):
        place = corner(index, stride)
        a, b, c, d = (tile(frames[frame], place, *shift) for shift in np.ndindex(2, 2))
        found[:2, n] = a.mean(), a.var()
        energies = ((a - b - c + d) ** 2).reshape(8, -1).mean(1) / 4
        rows = place[0] + np.arange(0, 16, 2)
        in_picture = (rows >= BORDER) & (rows + 2 < frames.shape[1] - BORDER)
        details[:, n] = energies.mean(), np.min(energies, initial=np.inf, where=in_picture)
        for slot, other in enumerate(others):
            gap = residual(frames, frame, other, place, field[slot][index])
            variances[slot, n] = (256 * np.sum(gap**2) - gap.sum() ** 2) / 4096**2


def transform(values):
    """The Hadamard transform of each 4 × 4 block."""
    blocks = np.kron(np.eye(4, dtype=np.int64), hadamard(4))
    return blocks @ values @ blocks


def blend(frames, frame, others, stride, field, scale, held_back, shares, depth, _, marker, left):
    """In 64 bits, so that an overflow in the kernel's 16 shows."""
    change = np.zeros(frames[frame].shape, np.int64)
    unit, spare = 2**scale.dropped_bits, 2**scale.spare_bits
    own_weight = max(4095 // spare**2, 1)
    for index, (y, x) in tiles_of(field, stride):
        own = tile(frames[frame], (y, x))
        brightness = int(own.mean() / 2**depth * 32)
        reach, stretch, floor, span, most_offset = (each[brightness] for each in scale[3:])
        reach, stretch = np.tile(reach, (4, 1)), np.tile(stretch, (4, 1))
        offsets, offset_weights = 0.0, 1.0
        sums, weights = np.zeros((16, 16), np.int64), np.full((16, 16), own_weight)
        for slot, other in enumerate(others):
            gap = residual(frames, frame, other, np.array([y, x]), field[slot][index])
            gap = ((gap + unit // 2) // unit).clip(-2047, 2047)
            offset = (gap.sum() + 128) // 256
            misfit = max(np.sum(gap**2) - 256 * offset**2 - floor, 0) / span
            if misfit >= 1 or offset**2 >= 16 * most_offset:
                continue
            fit = int((1 - misfit) * scale.best_fits[slot])
            square = max(fit / 2**14 - offset**2 / most_offset, 0) ** 2
            offsets += square * square * offset
            offset_weights += square * square
            spectrum = transform((gap - offset).clip(-2047, 2047)).clip(-reach, reach) * stretch
            root = 2 * np.maximum(fit - (spectrum**2 >> 16), 0)
            weight = ((root**2 >> 16) // spare) ** 2 >> 16
            sums += 4 * weight * spectrum >> 16
            weights += weight
        left[index] = own_weight / weights.mean()
        mean = sums.astype(F32) / (weights.astype(F32) * stretch) * F32(2**12 * unit)
        whole = transform(mean.round().astype(np.int64)) + round(
            4 * unit * offsets / offset_weights
        )
        held = whole + (64 * own + whole - own.sum() // 4) * held_back // 256
        held = held.clip(np.minimum(whole, 0), np.maximum(whole, 0))
        change[y : y + 16, x : x + 16] += held * shares // 256
    averaged = (frames[frame] + (change + 8) // 16).clip(0, 2**depth - 1)
    marker[:] = averaged[BORDER:-BORDER, BORDER:-BORDER]
