"""The motion kernels in plain NumPy. Sums run in the kernels' order, as float32 is not exact."""

import numpy as np
from scipy.linalg import hadamard

from streamlev.kernels.motion_blend import LANCZOS
from streamlev.kernels.motion_search import BORDER, PHASES

F32 = np.float32
CROSS = np.array([(0, 0), (0, 1), (1, 0), (0, -1), (-1, 0)])


def add_border(source, frames):
    frames[:] = np.pad(source, ((0, 0), (BORDER, BORDER), (BORDER, BORDER)), "edge")


def halve(source, half):
    count, height, width = half.shape
    blocks = source[:, : 2 * height, : 2 * width].reshape(count, height, 2, width, 2)
    half[:] = (blocks.sum((2, 4)) + 2) // 4


def tiles_of(field, stride):
    return [(index, corner(index, stride)) for index in np.ndindex(field.shape[1:3])]


def corner(index, stride):
    return BORDER + np.multiply(index, stride) - (16 - stride) // 2


def tile(picture, place, dy=0, dx=0):
    y, x = place[0] + dy, place[1] + dx
    assert min(y, x) >= 0
    return picture[y : y + 16, x : x + 16].astype(F32).reshape(16, 16)


def inside(place, picture):
    return np.clip(place, BORDER - 16, np.subtract(picture.shape, BORDER))


def total(rows):
    lanes = sum(rows)
    while len(lanes) > 1:
        lanes = np.add(*np.split(lanes, 2))
    return float(lanes[0])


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


def refine(frames, frame, others, stride, level, field):
    for index, place in tiles_of(field, stride):
        own, right, below, left, above = (tile(frames[frame], place, *d)[::2] for d in CROSS)
        down, across = below - above, right - left
        yy = total(down**2 + 4 * (below - own) ** 2) / 2 + 400 * level**2
        xx = total(across**2 + 4 * (right - own) ** 2) / 2 + 400 * level**2
        xy = total(down * across)
        for slot, other in enumerate(others):
            gap = own - tile(frames[other], place + field[slot][index])[::2]
            y, x = total(gap * down), total(gap * across)
            scale = 2 * PHASES / (yy * xx - xy * xy)
            phases = (np.array([xx * y - xy * x, yy * x - xy * y]) * scale).clip(-12, 12).round()
            field[slot][index] = field[slot][index] * PHASES + phases * (np.abs(phases) > 1)


def residual(frames, frame, other, place, vector):
    whole, (down, across) = inside(place + vector // PHASES, frames[other]), vector % PHASES

    def moved_across(dy):
        taps = enumerate(LANCZOS[across], -2)
        return sum(tile(frames[other], whole, dy, dx) * F32(tap) for dx, tap in taps)

    moved = sum(moved_across(dy) * F32(tap / 64**2) for dy, tap in enumerate(LANCZOS[down], -2))
    return moved - tile(frames[frame], place)


def measure(frames, frame, others, stride, field, tiles):
    details, variances = (np.empty((rows, len(tiles)), F32) for rows in (2, len(others)))
    for n, index in enumerate(map(tuple, tiles)):
        place = corner(index, stride)
        a, b, c, d = (tile(frames[frame], place, *shift) for shift in np.ndindex(2, 2))
        energies = [total(pair) / 128 for pair in np.split((a - b - c + d) ** 2, 8)]
        rows = place[0] + np.arange(0, 16, 2)
        in_picture = (rows >= BORDER) & (rows + 2 < frames.shape[1] - BORDER)
        details[:, n] = sum(energies) / 8, np.min(energies, initial=np.inf, where=in_picture)
        for slot, other in enumerate(others):
            gap = residual(frames, frame, other, place, field[slot][index])
            variances[slot, n] = total(gap**2) / 256 - (total(gap) / 256) ** 2
    return details, variances


def transform(values):
    """The Hadamard transform of each 4 × 4 block, across and then down."""
    for _ in range(2):
        terms = values.reshape(16, 4, 1, 4) * hadamard(4, F32)
        values = (terms[..., 0] + terms[..., 1]) + (terms[..., 2] + terms[..., 3])
        values = values.reshape(16, 16).T
    return values


def blend(frames, frame, others, stride, field, trusts, limit, ramp, peak, marker):
    change = np.zeros(frames[frame].shape, F32)
    for index, (y, x) in tiles_of(field, stride):
        sums, weights = np.zeros((16, 16), F32), np.ones((16, 16), F32)
        for slot, other in enumerate(others):
            gap = residual(frames, frame, other, np.array([y, x]), field[slot][index])
            fit, spectrum = F32(1 - total(gap**2) / 256 / limit), transform(gap)
            root = np.maximum(fit - spectrum**2 * F32(0.5 / (16 * limit)), 0)
            weight = (root**2) ** 2 * F32(trusts[slot])
            sums += weight * spectrum
            weights += weight
        whole, own = transform(sums / (16 * weights)), tile(frames[frame], (y, x))
        held = whole + (own + whole - F32(total(own) / 256)) * F32(0.05)
        held = held.clip(np.minimum(whole, 0), np.maximum(whole, 0))
        change[y : y + 16, x : x + 16] += held * np.outer(ramp, ramp)
    marker[:] = (frames[frame] + change).round().clip(0, peak)[BORDER:-BORDER, BORDER:-BORDER]
