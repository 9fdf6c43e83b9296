"""The orthonormal DCT-II of an 8 × 8 block, factored as by Loeffler, Ligtenberg and Moschytz."""

import math
from typing import Any

from streamlev.kernels.denoise.blocks import block_of, rows_of, transposed
from streamlev.kernels.jit import inline

_C1, _C2, _C3, _C4, _S3, _S2, _S1 = (math.cos(n * math.pi / 16) / 2 for n in range(1, 8))
_ROOT_HALF = math.sqrt(0.5)


@inline
def dct(block: Any) -> Any:
    """The coefficients, transposed: a row holds one frequency along x."""
    return block_of(forward(transposed(forward(rows_of(block)))))


@inline
def inverse_dct(coefficients: Any) -> Any:
    return block_of(backward(transposed(backward(rows_of(coefficients)))))


@inline
def forward(rows: Any) -> Any:
    """The transform of each column of 8 rows."""
    x0, x1, x2, x3, x4, x5, x6, x7 = rows
    s0, s1, s2, s3 = x0 + x7, x1 + x6, x2 + x5, x3 + x4
    d0, d1, d2, d3 = x0 - x7, x1 - x6, x2 - x5, x3 - x4
    a, b, c, d = s0 + s3, s1 + s2, s0 - s3, s1 - s2
    p, q = d0 * _C3 - d3 * _S3, d0 * _S3 + d3 * _C3
    r, t = d1 * _C1 - d2 * _S1, d1 * _S1 + d2 * _C1
    u, v = p + t, q + r
    return (
        (a + b) * _C4,
        (u + v) * _ROOT_HALF,
        c * _C2 + d * _S2,
        p - t,
        (a - b) * _C4,
        q - r,
        c * _S2 - d * _C2,
        (u - v) * _ROOT_HALF,
    )


@inline
def backward(rows: Any) -> Any:
    """The steps of `forward`, last first."""
    y0, y1, y2, y3, y4, y5, y6, y7 = rows
    u, v = (y1 + y7) * _ROOT_HALF, (y1 - y7) * _ROOT_HALF
    p, q, r, t = u + y3, v + y5, v - y5, u - y3
    d0, d3 = p * _C3 + q * _S3, q * _C3 - p * _S3
    d1, d2 = r * _C1 + t * _S1, t * _C1 - r * _S1
    a, b = (y0 + y4) * _C4, (y0 - y4) * _C4
    c, d = y2 * _C2 + y6 * _S2, y2 * _S2 - y6 * _C2
    s0, s1, s2, s3 = a + c, b + d, b - d, a - c
    return s0 + d0, s1 + d1, s2 + d2, s3 + d3, s3 - d3, s2 - d2, s1 - d1, s0 - d0
