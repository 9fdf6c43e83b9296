"""Choosing the boxes in which stacks are written and checked."""

import math
from collections.abc import Iterator, Sequence

from streamlev.arrays import Readable, Shape

# zarr decodes up to ten chunks at once, each held both coded and decoded.
_CHUNKS_IN_FLIGHT = 10
_LARGE_CHUNK_BYTES = 1 << 24


def decoding_bytes(array: Readable) -> int:
    """The memory that reading takes, beyond the box that it returns."""
    chunk = math.prod(array.chunks) * array.dtype.itemsize
    count = math.prod(-(-n // side) for n, side in zip(array.shape, array.chunks, strict=True))
    # A box is never much larger than a large chunk, so it meets few of them.
    in_flight = min(count, _CHUNKS_IN_FLIGHT, max(_LARGE_CHUNK_BYTES // chunk, 1))
    return (2 * in_flight + 1) * chunk


def cheapest_box(
    shape: Shape, chunkings: Sequence[Shape], *, unit: Shape, halo: Shape, most_samples: float
) -> Shape:
    """A multiple of `unit` within `most_samples`, halo included, that wastes little decoding.

    Arrays in planes and arrays in cubes want different boxes. From the whole array, this halves
    whichever side leaves the least to decode for all of `chunkings` together.
    """

    def samples(box: Shape) -> int:
        return math.prod(min(b + 2 * h, n) for b, h, n in zip(box, halo, shape, strict=True))

    def waste(box: Shape) -> float:
        return sum(math.prod(map(_overread, box, chunks, halo, shape)) for chunks in chunkings)

    box = shape
    while samples(box) > most_samples:
        smaller = [
            (*box[:axis], side, *box[axis + 1 :])
            for axis in range(len(box))
            for side in _halves(box[axis], unit[axis], [chunks[axis] for chunks in chunkings])
        ]
        if not smaller:
            break
        box = min(smaller, key=waste)
    return box


def _halves(side: int, unit: int, chunks: Sequence[int]) -> Iterator[int]:
    for step in (*(math.lcm(unit, chunk) for chunk in chunks), unit):
        if (half := math.ceil(side / 2 / step) * step) < side:
            yield half


def _overread(side: int, chunk: int, halo: int, size: int) -> float:
    """How many times over one axis is decoded: each cut costs the chunks that both sides touch."""
    cuts = -(-size // side) - 1
    shared = chunk + 2 * halo if side % chunk else 2 * chunk * bool(halo)
    return 1 + cuts * min(shared, size) / size
