"""Upwind differences on float64 volumes. Past an edge the last sample repeats.

`rates` holds one over the spacing along z, y and x.
"""

import math

import numpy as np

from streamlev.arrays import Array
from streamlev.kernels.jit import inline, kernel
from streamlev.kernels.simd.rows import extend_row


@kernel
def leveling_step(
    u: Array, reference: Array, after: Array, rates: Array, dt: float, at_rest: float
) -> int:
    """One step of `u_t = −sign(u − f)·|∇u|`, which never crosses `f`.

    Returns how many samples moved by more than `at_rest`.
    """
    depth, height, width = u.shape
    rate_z, rate_y, rate_x = rates[0], rates[1], rates[2]
    line = np.empty(width + 2)
    moving = 0
    for z in range(depth):
        for y in range(height):
            f, new = reference[z, y], after[z, y]
            front, back = u[max(z - 1, 0), y], u[min(z + 1, depth - 1), y]
            above, below = u[z, max(y - 1, 0)], u[z, min(y + 1, height - 1)]
            extend_row(u[z, y], 1, line)
            for x in range(width):
                here = line[x + 1]
                sign = 1.0 if here < f[x] else -1.0
                squares = (
                    _squares(sign * rate_z, front[x], here, back[x])
                    + _squares(sign * rate_y, above[x], here, below[x])
                    + _squares(sign * rate_x, line[x], here, line[x + 2])
                )
                move = dt * math.sqrt(squares)
                new[x] = moved = f[x] if move >= abs(f[x] - here) else here + sign * move
                moving += abs(moved - here) > at_rest
    return moving


@inline
def _squares(rate: float, before: float, here: float, after: float) -> float:
    """Only a neighbour that lies the way that the sample moves can pull it."""
    backward, forward = max(rate * (before - here), 0.0), max(rate * (after - here), 0.0)
    return backward * backward + forward * forward


@kernel
def dilation_step(u: Array, after: Array, rates: Array, dt: float, lift: float) -> None:
    """One step of `u_t = √(lift + |∇u|²)`, of second order where `u` is smooth."""
    depth, height, width = u.shape
    for z in range(depth):
        for y in range(height):
            for x in range(width):
                along_z = rates[0] * _ascent(u[:, y, x], z, dt * rates[0])
                along_y = rates[1] * _ascent(u[z, :, x], y, dt * rates[1])
                along_x = rates[2] * _ascent(u[z, y], x, dt * rates[2])
                speed = math.sqrt(lift + along_z**2 + along_y**2 + along_x**2)
                after[z, y, x] = u[z, y, x] + dt * speed


@inline
def _ascent(line: Array, at: int, courant: float) -> float:
    """The steeper of the two ways up from a sample, or 0 at a maximum."""
    last, here = len(line) - 1, line[at]
    before, after = line[max(at - 1, 0)], line[min(at + 1, last)]
    backward = _one_sided(after, here, before, line[max(at - 2, 0)], courant)
    forward = _one_sided(before, here, after, line[min(at + 2, last)], courant)
    return max(backward, forward)


@inline
def _one_sided(behind: float, here: float, ahead: float, beyond: float, courant: float) -> float:
    """The rise toward `ahead`, corrected for curvature so that corners stay sharp."""
    rise = ahead - here
    if rise <= 0:
        return 0.0
    bend = _limited(rise - (here - behind), (beyond - ahead) - rise)
    return min(max(rise - 0.5 * (1 - courant) * bend, 0.0), 2 * rise)


@inline
def _limited(first: float, second: float) -> float:
    """The monotonized central limiter."""
    if first * second <= 0:
        return 0.0
    return math.copysign(min(2 * abs(first), 2 * abs(second), abs(first + second) / 2), first)
