"""A user's own function as a marker."""

import inspect
import math
import reprlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Readable, Shape, extent
from streamlev.engine.memory import with_halo
from streamlev.errors import InputError
from streamlev.grid import Grid, grow, overlap, within
from streamlev.morphology.markers.fitted import FittedMarker
from streamlev.morphology.markers.masked import MaskedMarker
from streamlev.morphology.support.checks import cast_marker
from streamlev.morphology.support.filtering import sizes_along
from streamlev.settings.options import checked, number, per_axis, whole

# The longest sides of a tile, by the number of leveled axes.
_TILES = {1: (1 << 20,), 2: (1024, 1024), 3: (64, 256, 256)}


@dataclass(frozen=True)
class Marker:
    """Your own filter or network as the marker, for `marker_from`, on a stack of any size.

    The function runs on overlapping tiles, which depend on the stack's shape alone. So the result
    is the same under any chunks and workers, and is a leveling whatever the function returns.

    Args:
        function: Takes a block of one channel, with just the leveled axes, and returns an array of
            the same shape. The result is rounded and clipped to the stack's dtype. It may be
            called from several threads, and must be picklable to run on a cluster.
        reach: How many voxels away the function looks: one number, or one for each leveled axis.
            Tiles overlap by this much, so too small a reach shows as seams.
        bytes_per_voxel: The memory that the function needs, for each voxel of its block.

    >>> from streamlev import simplify
    >>> spike = np.uint8([5, 5, 9, 5, 5])
    >>> simplify(spike, marker_from=Marker(lambda block: block.clip(0, 5), reach=0)).tolist()
    [5, 5, 5, 5, 5]
    """

    function: Callable[[Array], Any]
    reach: int | Sequence[int]
    _: KW_ONLY
    bytes_per_voxel: float = 32

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"a Marker takes a function, not {reprlib.repr(self.function)}")
        object.__setattr__(self, "reach", checked("reach", self.reach, per_axis(whole(0))))
        object.__setattr__(
            self, "bytes_per_voxel", checked("bytes_per_voxel", self.bytes_per_voxel, number)
        )


class TiledMarker(FittedMarker):
    """A `Marker` fitted to a stack of `shape`, whose samples have the type `dtype`."""

    def __init__(
        self, marker: Marker, shape: Shape, dtype: np.dtype[Any], axes: Sequence[int]
    ) -> None:
        self._marker, self.reach, self.copies = marker, (0,) * len(shape), 1
        reach = sizes_along("reach", marker.reach, whole(0), len(shape), axes)
        self._on_tile = MaskedMarker(_EachVolume(marker, reach, tuple(sorted(axes))), dtype)
        longest = dict(zip(sorted(axes), _TILES[len(axes)], strict=True))
        # Even tiles, so that the function never gets a sliver at the far end.
        counts = [math.ceil(size / longest.get(axis, 1)) or 1 for axis, size in enumerate(shape)]
        tiles = tuple(math.ceil(n / count) or 1 for n, count in zip(shape, counts, strict=True))
        self._grid = Grid(shape, tiles)

    def __call__(self, block: Array, box: Box, source: Readable) -> Array:
        return self.as_input(source)[box]

    def as_input(self, source: Readable) -> Readable:
        return _Tiles(source, self._on_tile, self._grid)

    def identity(self) -> str:
        from dask.tokenize import tokenize

        # Dask tells a function that can be imported by its name alone.
        code, function = "", self._marker.function
        with suppress(OSError, TypeError):
            code = inspect.getsource(getattr(function, "func", function))
        return str(tokenize(function, code, self._marker.reach))


class _Tiles:
    """The whole marker, computed a tile at a time as it is read."""

    def __init__(self, source: Readable, marker: FittedMarker, grid: Grid) -> None:
        self.source, self.marker, self.grid = source, marker, grid
        self.shape, self.dtype, self.chunks = grid.shape, source.dtype, grid.chunks
        block = with_halo(grid.chunks, marker.reach, grid.shape)
        self.computing_bytes = math.prod(block) * marker.working_bytes(self.dtype, block)

    def __getitem__(self, box: Box, /) -> Array:
        values = np.empty(extent(box), self.dtype)
        for tile in map(self.grid.box_at, self.grid.touching(box)):
            block, part = grow(tile, self.marker.reach, self.shape), overlap(tile, box)
            made = self.marker(self.source[block], block, self.source)
            values[within(part, box)] = made[within(part, block)]
        return values


@dataclass(frozen=True)
class _EachVolume(FittedMarker):
    """Calls the function on a block that holds one channel, and checks what it returns."""

    marker: Marker
    reach: Shape
    axes: tuple[int, ...]

    def working_bytes(self, dtype: np.dtype[Any], shape: Shape) -> int:
        # The block, the function's copy of it, and the result as it is rounded.
        return math.ceil(self.marker.bytes_per_voxel + 3 * dtype.itemsize + 8)

    def __call__(self, block: Array, box: Box, source: Readable) -> Array:
        function, shape = self.marker.function, tuple(block.shape[axis] for axis in self.axes)
        name = f"the marker function {getattr(function, '__name__', type(function).__name__)}"
        returned = function(block.reshape(shape).copy())
        if (made := np.asarray(returned)).shape != shape:
            found = f"shape {made.shape}" if made.ndim else reprlib.repr(returned)
            raise InputError(
                f"{name} returned {found} for a block of shape {shape}; it must return an array of"
                " the shape that it is given"
            )
        if block.dtype.kind in "iu" and made.dtype.kind in "iuf" and made.dtype != block.dtype:
            limits = np.iinfo(block.dtype)
            made = np.clip(made, limits.min, limits.max, dtype=np.float64)
        return cast_marker(made, block.dtype, f"the result of {name}").reshape(block.shape)
