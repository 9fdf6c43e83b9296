"""Leica LIF. Each image of the project is a series, and the tiles of a mosaic lie along P."""

import math
import operator
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from liffile import LifFile, LifImage

from streamlev.arrays import Array, Box, Shape
from streamlev.errors import InputError
from streamlev.media.stack.axes import choose_series, distinct
from streamlev.media.stack.formats.instruments.bounded import BoundedFile
from streamlev.media.stack.formats.planes import PlaneArray, PlaneIndex, Planes
from streamlev.media.stack.library_errors import decoding, muted
from streamlev.media.stack.model import Extra, Stack, is_spacing
from streamlev.media.stack.views import native

# By the number of the dimension. 5 and 9 are the emission and excitation wavelengths.
_LETTERS = {str(number): letter for number, letter in enumerate("XYZTEANQFPL", 1)}
_UNITS = {"m": ("micrometer", 1e6), "s": ("second", 1.0)}
_COLORS = {"Red": "FF0000", "Green": "00FF00", "Blue": "0000FF", "Gray": "FFFFFF"}
_COLORS |= {"Cyan": "00FFFF", "Magenta": "FF00FF", "Yellow": "FFFF00"}


class _Axis(NamedTuple):
    letter: str
    size: int
    stride: int
    """In bytes."""


def open_lif(path: str, series: int | str | None) -> Stack:
    full = str(Path(path).absolute())
    with decoding(path), muted("liffile"), BoundedFile(full) as raw, LifFile(raw) as file:
        images = _images(file)
        if not images:
            raise InputError(f"{path} holds no image; export FLIM data as images from LAS X")
        number, notes = choose_series(path, [image.path for image in images], series)
        image = images[number]
        description = image.xml_element.find("Data/Image/ImageDescription")
        axes, array = _array(path, image, description)
        stack = Stack(array, axes, extras={Extra.ACQUISITION: None}, name=path, files=(full,))
        return _described(stack, description).revised(not array.has_plain_planes).warn(*notes)


def _images(file: Any) -> list[Any]:
    """All of them: of several with one name, `file.images` has only one in older versions."""

    def below(parent: Any, folder: str) -> Iterator[Any]:
        for element in parent.iterfind("Children/Element"):
            name = folder + element.get("Name", "")
            if element.find("Data/Image") is not None:
                yield LifImage(file, element, name)
            yield from below(element, f"{name}/")

    images = [image for root in file.xml_element.iterfind("Element") for image in below(root, "")]
    return images or [image for image in file.images if not image.is_flim]


def _array(path: str, image: Any, description: Any) -> tuple[str, "_LifArray"]:
    """The axes and the samples, by the strides that the file states. liffile ignores padding."""
    dtype, channels = image.dtype, _channels(description)
    axes = [
        _Axis(
            _LETTERS.get(dimension.get("DimID"), "U"),
            int(dimension.get("NumberOfElements")),
            int(dimension.get("BytesInc")),
        )
        for dimension in description.iterfind("Dimensions/DimensionDescription")
    ]
    starts = np.array([int(channel.get("BytesInc")) for channel in channels])
    # The channels that start within the first pixel are its colour samples.
    pixel = min((axis.stride for axis in axes if axis.size > 1), default=0)
    samples = max(int((starts - starts[0] < pixel).sum()), 1)
    count = len(starts) // samples
    step = int(starts[samples] - starts[0]) if count > 1 else 0
    axes += [_Axis("C", count, step), _Axis("S", samples, dtype.itemsize)]
    axes = sorted((axis for axis in axes if axis.size > 1), key=lambda axis: -axis.stride)
    regular = np.add.outer(np.arange(count) * step, np.arange(samples) * dtype.itemsize).ravel()
    spans = [_span(axes[n:], dtype) for n in range(len(axes) + 1)]
    if (
        not axes
        or not np.array_equal(starts - starts[0], regular)
        or any(a.stride < span for a, span in zip(axes, spans[1:], strict=True))
    ):
        raise InputError(
            f"{path}: the layout of {image.path} is damaged or is not supported; export it as"
            " TIFF from LAS X"
        )
    start = _block_start(path, image, int(starts[0]) + spans[0]) + int(starts[0])
    # The tags 1, 2 and 3 are red, green and blue.
    tags = [int(channel.get("ChannelTag")) for channel in channels[:samples]]
    colors = tuple(map(tags.index, (1, 2, 3))) if sorted(tags) == [1, 2, 3] else ()
    return distinct("".join(axis.letter for axis in axes)), _LifArray(
        str(Path(path).absolute()),
        tuple(axis.size for axis in axes),
        native(dtype),
        min(2 + (samples > 1), len(axes)),
        start,
        tuple(axis.stride for axis in axes),
        colors,
    )


def _span(axes: Iterable[_Axis], dtype: np.dtype[Any]) -> int:
    """The bytes from the first sample to the end of the last."""
    return sum((axis.size - 1) * axis.stride for axis in axes) + dtype.itemsize


def _channels(description: Any) -> list[Any]:
    channels = description.iterfind("Channels/ChannelDescription")
    return sorted(channels, key=lambda channel: int(channel.get("BytesInc")))


def _block_start(path: str, image: Any, needed: int) -> int:
    try:
        block = image.memory_block
        stored = min(block.size, Path(path).stat().st_size - block.offset)
    except KeyError:
        stored = 0
    if stored < needed:
        raise InputError(
            f"{path} is truncated: {image.path} has {stored} of its {needed} bytes; copy it"
            " again, or choose another --series"
        )
    return int(block.offset)


def _described(stack: Stack, description: Any) -> Stack:
    spacing, units = {}, {}
    for dimension in description.iterfind("Dimensions/DimensionDescription"):
        letter = _LETTERS.get(dimension.get("DimID"), "U")
        if letter in "TZYX" and letter in stack.sizes and dimension.get("Unit") in _UNITS:
            unit, factor = _UNITS[dimension.get("Unit")]
            # The length runs from the first sample's centre to the last one's.
            step = abs(float(dimension.get("Length"))) * factor / (stack.sizes[letter] - 1)
            if is_spacing(step):
                spacing[letter], units[letter] = step, unit
    colors = tuple(_COLORS.get(channel.get("LUTName"), "") for channel in _channels(description))
    has_colors = all(colors) and len(colors) == stack.sizes.get("C", 1)
    return replace(stack, spacing=spacing, units=units, channel_colors=colors if has_colors else ())


@dataclass(frozen=True)
class _LifArray(PlaneArray):
    start: int
    strides: Shape
    colors: tuple[int, ...]
    """Where red, green and blue lie in a pixel. Empty if it has no such samples."""

    @property
    def has_plain_planes(self) -> bool:
        """Whether a plane is stored without padding, with any colours as RGB or BGR."""
        is_packed = (
            self._bytes(self.plane_shape) == math.prod(self.plane_shape) * self.dtype.itemsize
        )
        return is_packed and self.colors in ((), (0, 1, 2), (2, 1, 0))

    def _bytes(self, sizes: Shape) -> int:
        strides = self.strides[-len(sizes) :]
        return _span((_Axis("", *pair) for pair in zip(sizes, strides, strict=True)), self.dtype)

    def _read(self, indices: Sequence[PlaneIndex], window: Box) -> Planes:
        rows, stored = window[0], self.dtype.newbyteorder("<")
        shape = (rows.stop - rows.start, *self.plane_shape[1:])
        with BoundedFile(self.path) as file:
            for index in indices:
                file.seek(self.start + sum(map(operator.mul, (*index, rows.start), self.strides)))
                data = file.read(self._bytes(shape))
                part: Array = np.ndarray(shape, stored, data, strides=self.strides[-len(shape) :])
                yield (part[..., self.colors] if self.colors else part)[:, *window[1:]]
