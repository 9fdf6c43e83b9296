"""Writing zarr and OME-Zarr. The metadata of the root come last, since S3 has no rename."""

import itertools
import math
import operator
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from streamlev.arrays import Array, Box, Shape
from streamlev.errors import InputError, unknown
from streamlev.media.stack.formats.record import (
    RECORD_KEY,
    RECORDABLE,
    record_of,
    recorded_only,
    unheld,
)
from streamlev.media.stack.formats.zarr import ngff
from streamlev.media.stack.formats.zarr.array import Chunking, NewArray, store_at, write_group
from streamlev.media.stack.formats.zarr.carry import carry_container, carry_labels
from streamlev.media.stack.formats.zarr.dataset import (
    DIMENSIONS_KEY,
    attributes_for,
    following,
    write_coordinates,
)
from streamlev.media.stack.formats.zarr.pyramid import Pyramid, halving_levels, levels_shaped
from streamlev.media.stack.formats.zarr.read import ZIPPED, ZarrLayout
from streamlev.media.stack.geometry import flipped_axes
from streamlev.media.stack.model import SPACE, UNLABELLED, Extra, Stack
from streamlev.media.stack.views import Blank
from streamlev.media.stack.writer import Copy, StackWriter, Writable
from streamlev.storage.replaceable import label_digests

_CHUNK_VOXELS = 1 << 20
_LARGEST_FILE_BYTES = 1 << 25


def plan_zarr(stack: Stack, name: str, version: str | None) -> StackWriter:
    """OME-Zarr if the name, the version or the source says so; else one plain array."""
    if version is not None and version not in ngff.ZARR_FORMATS:
        raise unknown("OME-Zarr version", version, ngff.ZARR_FORMATS)
    if name.lower().endswith(ZIPPED):
        raise InputError(f"{name}: zipped zarr is only read; write .ome.zarr or .zarr")
    layout = stack.layout
    if isinstance(layout, ZarrLayout) and layout.levels:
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
        stored = self._layout and self._layout.chunking
        if stored and axes == stack.axes and len(stored.chunks) == len(axes):
            self._chunking = self._source_chunking(stored) or self._chunking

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
    """One array; or, for a variable of an xarray dataset, a group that xarray can open."""

    def __init__(self, stack: Stack, name: str) -> None:
        super().__init__(stack, name, stack.axes, None)
        layout, self._names, self._dataset = self._layout, list(stack.axes.lower()), None
        pairs = zip(layout.axes, stack.axes, strict=False) if layout else ()
        if layout and all(layout.names) and len(layout.axes) == len(stack.axes):
            # Coordinates go by the names of their dimensions, whatever letters those were given.
            if layout.dataset or all(stored in (given, UNLABELLED) for stored, given in pairs):
                self._names = list(layout.names)
            if layout.dataset:
                self._dataset = following(layout.dataset, stack, self._names)
        kept = [Extra.ZARR_ATTRIBUTES, *RECORDABLE, *[Extra.COORDINATES] * bool(self._dataset)]
        self._keep_only(kept)

    def _sink(self, location: str) -> Writable:
        stack = self.stack
        attributes = attributes_for(stack, self._format)
        if self._format == 2:
            attributes[DIMENSIONS_KEY] = self._names
        calibration = {
            "spacing": dict(stack.spacing),
            "units": dict(stack.units),
            "channel_names": list(stack.channel_names),
        }
        has_coordinates = self._dataset and self._dataset.coordinates
        # xarray finds a coordinate that is not named after a dimension through this attribute.
        if self._dataset and (others := self._dataset.coordinates.keys() - set(self._names)):
            attributes.setdefault("coordinates", " ".join(sorted(others)))
        held = [Extra.NO_DATA, Extra.SCALING]
        held += [Extra.DIRECTIONS, Extra.ORIGIN] if has_coordinates else []
        attributes |= record_of(
            stack,
            unheld(stack, held),
            **(calibration if any(calibration.values()) else {}),
        )
        path = f"{location}/{self._dataset.name}" if self._dataset else location
        # xarray takes a v2 fill_value for "no sample here".
        fill = stack.no_data if self._format == 2 else stack.no_data or 0
        self._array = NewArray(
            path,
            stack.array,
            self._chunking,
            self._format,
            self._names,
            attributes,
            fill_value=fill,
        )
        return self._array

    def finish(self, location: str, measured: list[Any]) -> None:
        self._array.finish()
        if (dataset := self._dataset) is None:
            return
        record = {RECORD_KEY: {"version": 1, "members": [dataset.name, *dataset.coordinates]}}
        # zarr warns that v3 has no standard yet for text or consolidation. xarray uses both.
        with warnings.catch_warnings(action="ignore", category=Warning):
            write_coordinates(location, dataset, self._format)
            write_group(location, self._format, {**dataset.attributes, **record})
            zarr.consolidate_metadata(store_at(location, read_only=False))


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
        self._labelled_image = layout.image if layout and Extra.LABELS in stack.extras else None
        origin = stack.extras.get(Extra.ORIGIN, {})
        holds = {
            Extra.DIRECTIONS: flipped_axes(stack) is not None,
            Extra.LABELS: layout and layout.image,
            Extra.OME_XML: self._container,
            Extra.ORIGIN: all(letter in self.stack.axes or not at for letter, at in origin.items()),
        }
        kept = [Extra.OMERO, Extra.ZARR_ATTRIBUTES, *filter(holds.get, holds)]
        self._recorded = unheld(stack, kept)
        self._keep_only(kept + self._recorded)
        for note in recorded_only(self._recorded):
            self._warn(note)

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

    def _sink(self, location: str) -> Writable:
        stack = self.stack
        self._image = f"{location}/0" if self._container else location
        names, dtype = ngff.axis_names(stack.axes), stack.array.dtype
        shapes = [stack.array.shape, *(level.shape for level in self._levels)]
        arrays = [
            NewArray(f"{self._image}/{n}", Blank(shape, dtype), self._chunking, self._format, names)
            for n, shape in enumerate(shapes)
        ]
        self._pyramid = Pyramid(arrays, self._levels, stack.categorical, stack.no_data)
        return self._pyramid

    def _measure(self) -> Callable[[Box, Array], Any]:
        axis = next((i for i, letter in enumerate(self.stack.axes) if letter in "CS"), None)
        return partial(_channel_ranges, axis)

    def later_copies(self, location: str, *, is_resumed: bool = False) -> Iterator[Copy]:
        yield from self._pyramid.coarser_levels(is_resumed=is_resumed)
        if self._labelled_image:
            yield from carry_labels(self._labelled_image, self._image, self._version)

    def finish(self, location: str, measured: list[Any]) -> None:
        stack, layout, image = self.stack, self._layout, self._image
        # By their digests, `--overwrite` tells the copies from labels that a user adds or edits.
        copied = {"labels": label_digests(f"{image}/labels")} if self._labelled_image else {}
        sizes = itertools.accumulate(
            (level.factors for level in self._levels),
            lambda total, factors: tuple(map(operator.mul, total, factors)),
            initial=(1,) * len(stack.axes),
        )
        title = (layout and layout.title) or Path(stack.name).name
        ome = {
            "multiscales": [ngff.multiscale(stack, title, list(sizes))],
            "omero": ngff.omero(stack, _joined_ranges(measured)),
        }
        if stack.categorical and stack.array.dtype.kind in "iu":
            # Viewers show an image with this key as labels.
            ome["image-label"] = {}
        record = record_of(stack, self._recorded, **copied)
        attributes = stack.extras.get(Extra.ZARR_ATTRIBUTES, {}) | record
        write_group(image, self._format, attributes | ngff.as_attributes(ome, self._version))
        if self._container:
            carry_container(self._container, location)


def _joined_ranges(measured: list[Any]) -> list[tuple[float, float]]:
    """The range of each channel, from its ranges in all boxes."""
    ends: dict[int, list[float]] = {}
    for channel, low, high in itertools.chain.from_iterable(measured):
        ends.setdefault(channel, []).extend((low, high))
    return [(np.fmin.reduce(ends[n]).item(), np.fmax.reduce(ends[n]).item()) for n in sorted(ends)]


def _channel_ranges(axis: int | None, box: Box, block: Array) -> list[tuple[int, float, float]]:
    channels = [block] if axis is None else np.moveaxis(block, axis, 0)
    numbered = enumerate(channels, 0 if axis is None else box[axis].start)
    # fmin and fmax pass over NaN.
    return [
        (number, float(np.fmin.reduce(part, None)), float(np.fmax.reduce(part, None)))
        for number, part in numbered
    ]
