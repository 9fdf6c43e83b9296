"""Leica LIF. Each image of the project is a series, and the tiles of a mosaic lie along P."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from liffile import LifFile, LifImage

from streamlev.arrays import Box
from streamlev.errors import InputError
from streamlev.media.stack.axes import choose_series, distinct
from streamlev.media.stack.formats.instruments.bounded import BoundedFile
from streamlev.media.stack.formats.planes import PlaneArray, PlaneIndex, Planes
from streamlev.media.stack.library_errors import decoding, muted
from streamlev.media.stack.model import Extra, Stack, is_spacing
from streamlev.media.stack.views import native

_LETTERS = {"M": "P", "λ": "E", "Λ": "F", "?": "U"}
_DIMENSIONS = {"1": "X", "2": "Y", "3": "Z", "4": "T"}
_UNITS = {"m": ("micrometer", 1e6), "s": ("second", 1.0)}
_COLORS = {"Red": "FF0000", "Green": "00FF00", "Blue": "0000FF", "Gray": "FFFFFF"}
_COLORS |= {"Cyan": "00FFFF", "Magenta": "FF00FF", "Yellow": "FFFF00"}


def open_lif(path: str, series: int | str | None) -> Stack:
    full = str(Path(path).absolute())
    with decoding(path), muted("liffile"), BoundedFile(full) as raw, LifFile(raw) as file:
        images = _images(file)
        if not images:
            raise InputError(f"{path} holds no image; export FLIM data as images from LAS X")
        number, notes = choose_series(path, [image.path for image in images], series)
        image = images[number]
        _check(path, image)
        axes = distinct("".join(_LETTERS.get(name, name) for name in image.dims))
        plane_ndim = len(image.frames.frame_dims)
        array = _LifArray(full, image.shape, native(image.dtype), plane_ndim, number)
        stack = Stack(array, axes, extras={Extra.ACQUISITION: None}, name=path, files=(full,))
        return _described(stack, image.xml_element.find("Data/Image/ImageDescription")).warn(*notes)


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


def _check(path: str, image: Any) -> None:
    if any(len(name) > 1 for name in image.dims) or not image.frames.frame_dims:
        raise InputError(
            f"{path}: the layout of {image.path}, {image.sizes}, is not supported; export it as"
            " TIFF from LAS X"
        )
    try:
        block = image.memory_block
        stored = min(block.size, Path(path).stat().st_size - block.offset)
    except KeyError:
        stored = 0
    if stored < image.nbytes:
        raise InputError(
            f"{path} is truncated: {image.path} has {stored} of its {image.nbytes} bytes; copy it"
            " again, or choose another --series"
        )


def _described(stack: Stack, description: Any) -> Stack:
    spacing, units = {}, {}
    for dimension in description.iterfind("Dimensions/DimensionDescription"):
        letter = _DIMENSIONS.get(dimension.get("DimID"), "")
        if letter in stack.sizes and dimension.get("Unit") in _UNITS:
            unit, factor = _UNITS[dimension.get("Unit")]
            # The length runs from the first sample's centre to the last one's.
            step = abs(float(dimension.get("Length"))) * factor / (stack.sizes[letter] - 1)
            if is_spacing(step):
                spacing[letter], units[letter] = step, unit
    channels = description.findall("Channels/ChannelDescription")
    channels.sort(key=lambda channel: int(channel.get("BytesInc")))
    colors = tuple(_COLORS.get(channel.get("LUTName"), "") for channel in channels)
    has_colors = all(colors) and len(colors) == stack.sizes.get("C", 1)
    return replace(stack, spacing=spacing, units=units, channel_colors=colors if has_colors else ())


@dataclass(frozen=True)
class _LifArray(PlaneArray):
    series: int

    def _read(self, indices: Sequence[PlaneIndex], window: Box) -> Planes:
        with muted("liffile"), BoundedFile(self.path) as raw, LifFile(raw) as file:
            image = _images(file)[self.series]
            for index in indices:
                yield image.frame(**dict(zip(image.dims, index, strict=False)))[window]
