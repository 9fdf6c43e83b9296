"""Writing zarr and OME-Zarr. The metadata of the root come last, since S3 has no rename."""

import itertools
import math
import operator
from functools import partial
from pathlib import Path

import numpy as np

from streamlev.arrays import Array, Box, Readable, Shape
from streamlev.errors import unknown
from streamlev.media.stack.formats.zarr import ngff
from streamlev.media.stack.formats.zarr.array import Chunking, NewArray, write_group
from streamlev.media.stack.formats.zarr.carry import carry_container, carry_labels
from streamlev.media.stack.formats.zarr.pyramid import Shrunk, halving_levels, levels_shaped
from streamlev.media.stack.formats.zarr.read import CALIBRATION_KEY, XARRAY_KEY, ZarrLayout
from streamlev.media.stack.model import SPACE, Extra, Stack
from streamlev.media.stack.writer import Copier, Copy, StackWriter

_CHUNK_VOXELS = 1 << 20
_LARGEST_FILE_BYTES = 1 << 25


def plan_zarr(stack: Stack, name: str, version: str | None) -> StackWriter:
    """OME-Zarr if the name, the version or the source says so; else one plain array."""
    if version is not None and version not in ngff.ZARR_FORMATS:
        raise unknown("OME-Zarr version", version, ngff.ZARR_FORMATS)
    layout = stack.layout
    if isinstance(layout, ZarrLayout) and layout.image:
        return OmeZarrWriter(stack, name, version or ("0.4" if layout.zarr_format == 2 else "0.5"))
    if version or Path(name).name.lower().endswith(".ome.zarr"):
        return OmeZarrWriter(stack, name, version or "0.5")
    return ZarrWriter(stack, name)


class _ChunkedWriter(StackWriter):
    def __init__(self, stack: Stack, name: str, axes: str, zarr_format: int | None) -> None:
        super().__init__(stack, name)
        self._layout = stack.layout if isinstance(stack.layout, ZarrLayout) else None
        self._format = zarr_format or (self._layout.zarr_format if self._layout else 3)
        self._arrange(axes)
        self._chunking = self._default_chunking()
        if self._layout and axes == stack.axes:
            self._chunking = self._source_chunking(self._layout.chunking) or self._chunking

    def _default_chunking(self) -> Chunking:
        """Near-cubes of space, for one channel and time point."""
        sizes = [n if a in SPACE else 1 for a, n in self.stack.sizes.items()]
        while math.prod(sizes) > _CHUNK_VOXELS:
            longest = sizes.index(max(sizes))
            # The largest power of two below it.
            sizes[longest] = 1 << (sizes[longest] - 1).bit_length() - 1
        return Chunking(tuple(sizes))

    def _source_chunking(self, source: Chunking) -> Chunking | None:
        """The source's chunks and shards, with the shards halved until a task can hold one."""
        source = source.within(self.stack.array.shape)
        limit = _LARGEST_FILE_BYTES // self.stack.array.dtype.itemsize
        if math.prod(source.chunks) > limit:
            return None
        if source.shards is None or self._format == 2:
            return Chunking(source.chunks)
        counts = np.array(source.shards) // source.chunks
        while math.prod((counts * source.chunks).tolist()) > limit:
            counts[counts.argmax()] //= 2
        return Chunking(source.chunks, tuple((counts * source.chunks).tolist()))

    @property
    def unit(self) -> Shape:
        return self._chunking.unit

    @property
    def certain_bytes(self) -> int:
        return 0


class ZarrWriter(_ChunkedWriter):
    def __init__(self, stack: Stack, name: str) -> None:
        super().__init__(stack, name, stack.axes, None)
        self._keep_only([Extra.ZARR_ATTRIBUTES])

    def write(self, stack: Stack, location: str, copier: Copier) -> None:
        names = list(stack.axes.lower())
        if self._layout and all(self._layout.names):
            agrees = all(a in (b, "?") for a, b in zip(self._layout.axes, stack.axes, strict=True))
            names = list(self._layout.names) if agrees else names
        attributes = dict(stack.extras.get(Extra.ZARR_ATTRIBUTES, {}))
        if self._format == 2:
            attributes[XARRAY_KEY] = names
        if stack.spacing or stack.channel_names:
            attributes[CALIBRATION_KEY] = {
                "version": 1,
                "spacing": dict(stack.spacing),
                "units": dict(stack.units),
                "channel_names": list(stack.channel_names),
            }
        source = stack.array
        sink = NewArray(location, source, self._chunking, self._format, names, attributes)
        copier("writing", Copy(source, sink, sink.chunks))
        sink.finish()


class OmeZarrWriter(_ChunkedWriter):
    def __init__(self, stack: Stack, name: str, version: str) -> None:
        self.stack, self.name = stack, name
        super().__init__(stack, name, self._ngff_order(), ngff.ZARR_FORMATS[version])
        self._version = version
        layout = self._layout
        is_same_version = layout is not None and layout.zarr_format == self._format
        self._container = layout.container if layout and is_same_version else None
        self._levels = halving_levels(self.stack)
        # Label images must have as many levels as their image.
        if layout and layout.levels[:1] == (self.stack.array.shape,):
            levels = levels_shaped(layout.levels)
            if levels or (levels is not None and Extra.LABELS in stack.extras):
                self._levels = levels
        kept = [Extra.LABELS, Extra.OMERO, Extra.ORIGIN, Extra.ZARR_ATTRIBUTES]
        self._keep_only(kept + [Extra.OME_XML] * bool(self._container))

    def _ngff_order(self) -> str:
        """Time, then one axis of channels or anything else, then space."""
        sizes = self.stack.sizes
        others = [letter for letter in sizes if letter not in "T" + SPACE]
        if len(others) > 1:
            others = [letter for letter in others if sizes[letter] > 1]
        space = [letter for letter in sizes if letter in SPACE]
        if len(others) > 1 or len(space) < 2:
            raise self._refuse("OME-Zarr", "2 or 3 axes of space, time and one more axis")
        return "T" * ("T" in sizes) + "".join(others + space)

    def write(self, stack: Stack, location: str, copier: Copier) -> None:
        stack, layout = stack.arranged(self.stack.axes), self._layout
        image = f"{location}/0" if self._container else location
        ranges = self._write_pyramid(stack, image, copier)
        if layout and layout.image and Extra.LABELS in stack.extras:
            carry_labels(layout.image, image, self._version, copier)
        sizes = itertools.accumulate(
            (level.factors for level in self._levels),
            lambda total, factors: tuple(map(operator.mul, total, factors)),
            initial=(1,) * len(stack.axes),
        )
        title = (layout and layout.title) or Path(stack.name).name
        ome = {
            "multiscales": [ngff.multiscale(stack, title, list(sizes))],
            "omero": ngff.omero(stack, ranges),
        }
        attributes = stack.extras.get(Extra.ZARR_ATTRIBUTES, {})
        write_group(image, self._format, attributes | ngff.as_attributes(ome, self._version))
        if self._container:
            carry_container(self._container, location)

    def _write_pyramid(self, stack: Stack, image: str, copier: Copier) -> list[tuple[float, float]]:
        """Write every level, and return the range of each channel."""

        def level_like(source: Readable, number: int) -> NewArray:
            names = ngff.axis_names(stack.axes)
            return NewArray(f"{image}/{number}", source, self._chunking, self._format, names)

        channel_axis = next((i for i, letter in enumerate(stack.axes) if letter in "CS"), None)
        sink = level_like(stack.array, 0)
        measure = partial(_channel_ranges, channel_axis)
        measured = copier("writing", Copy(stack.array, sink, sink.chunks, measure=measure))
        finer: Readable = sink.finish()
        for number, level in enumerate(self._levels, 1):
            source = Shrunk(finer, level, stack.categorical)
            sink = level_like(source, number)
            copier(f"pyramid level {number}", Copy(source, sink, sink.chunks))
            finer = sink.finish()
        ends: dict[int, list[float]] = {}
        for channel, low, high in itertools.chain.from_iterable(measured):
            ends.setdefault(channel, []).extend((low, high))
        return [(min(values), max(values)) for _, values in sorted(ends.items())]


def _channel_ranges(axis: int | None, box: Box, block: Array) -> list[tuple[int, float, float]]:
    channels = [block] if axis is None else np.moveaxis(block, axis, 0)
    numbered = enumerate(channels, 0 if axis is None else box[axis].start)
    return [(number, float(part.min()), float(part.max())) for number, part in numbered]
