"""Pictures for a person to look at: contact sheets, and regions drawn over an image."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from streamlev.arrays import Array
from streamlev.media.stack.model import Extra, Stack

Window: TypeAlias = tuple[float, float]
"""The values that are shown as black and as white."""

_MOST_SAMPLED = 1_000_000
_MOST_CHANNELS = 4
# Files mark missing voxels with infinity, or with the largest float.
_NO_DATA = 1e30
_PAPER, _INK, _OUTLINE = (255, 255, 255), (20, 20, 20), (255, 214, 0)
_GAP, _CAPTION, _FONT_SIZE = 6, 22, 15
_TINT = 0.2


def is_measured(samples: Array) -> Array:
    """False for NaN, and for values so large that they must mean "no data"."""
    return np.abs(samples) < _NO_DATA


def value_range(samples: Array) -> Window:
    """The range of the values, ignoring no-data values and the rare hot or dead pixel."""
    # An odd step is unlikely to divide the width, and so to pick only a few columns.
    some = samples.flat[:: samples.size // _MOST_SAMPLED | 1].astype(np.float64)
    some = some[is_measured(some)]
    if not some.size:
        return 0, 0
    low, high = np.percentile(some, (0.1, 99.9))
    return (float(low), float(high)) if low < high else (float(some.min()), float(some.max()))


class Viewer:
    """Draws a stack, and arrays made from it, at its middle slice and its first time."""

    def __init__(self, stack: Stack, longest: int) -> None:
        self._stack = stack
        self._drawn = "".join(letter for letter in "ZYX" if letter in stack.axes)[-2:]
        spacing = stack.relative_spacing([stack.axes.index(letter) for letter in self._drawn])
        *heights, width = (
            stack.sizes[letter] * step for letter, step in zip(self._drawn, spacing, strict=True)
        )
        height = heights[0] if heights else width / 8
        zoom = longest / max(height, width)
        self._size = max(round(width * zoom), 1), max(round(height * zoom), 1)
        count = stack.sizes.get("C", 1)
        self.captions = (
            [f"channel {n}, " for n in range(count)[:_MOST_CHANNELS]] if count > 1 else [""]
        )
        """How the caption of each channel that is shown begins."""

    def planes(self, array: Array, axes: str) -> list[Array]:
        """A (y, x) or (y, x, 3) plane for each channel that is shown."""
        is_color = "S" in axes and array.shape[axes.index("S")] >= 3
        kept = self._drawn + "S" * is_color
        array = np.moveaxis(array, [axes.index(letter) for letter in kept], range(-len(kept), 0))
        planes = []
        for channel in range(len(self.captions)):
            place = {"C": channel, "Z": self._stack.sizes.get("Z", 0) // 2}
            plane = array[tuple(place.get(letter, 0) for letter in axes if letter not in kept)]
            plane = plane if len(self._drawn) == 2 else plane[None]
            planes.append(plane[..., :3] if is_color else plane)
        return planes

    def pictures(self, array: Array, original: Array) -> list[Image.Image]:
        """The planes of `array`, with the contrast that suits those of `original`."""
        planes, models = (self.planes(each, self._stack.axes) for each in (array, original))
        return [
            picture(plane, self._window(model), self._size)
            for plane, model in zip(planes, models, strict=True)
        ]

    def _window(self, plane: Array) -> Window:
        black, white = (0, 255) if plane.ndim == 3 and plane.dtype == "u1" else value_range(plane)
        return (white, black) if Extra.INVERTED in self._stack.extras else (black, white)


def picture(plane: Array, window: Window, size: tuple[int, int]) -> Image.Image:
    """A (y, x) or (y, x, 3) plane in RGB."""
    black, white = window
    shades = plane.astype(np.float64).clip(min(window), max(window))
    shades -= black
    shades *= 255 / (white - black or 1)
    image = Image.fromarray(shades.round().astype(np.uint8))
    enlarged = size[0] >= image.width
    resampling = Image.Resampling.NEAREST if enlarged else Image.Resampling.LANCZOS
    return image.resize(size, resampling).convert("RGB")


def outlined(image: Image.Image, labels: Array) -> Image.Image:
    """`image` with each region of a (y, x) plane of labels tinted and outlined."""
    drawn = Image.fromarray(labels.astype(np.int32))
    regions = np.asarray(drawn.resize(image.size, Image.Resampling.NEAREST))
    colors = np.random.default_rng(0).integers(0, 256, (251, 3), np.uint8)
    tinted = np.array(Image.blend(image, Image.fromarray(colors[regions % len(colors)]), _TINT))
    tinted[1:][regions[1:] != regions[:-1]] = _OUTLINE
    tinted[:, 1:][regions[:, 1:] != regions[:, :-1]] = _OUTLINE
    return Image.fromarray(tinted)


def contact_sheet(tiles: Sequence[tuple[str, Image.Image]], columns: int) -> Image.Image:
    """Captioned pictures in rows."""
    font = ImageFont.load_default(_FONT_SIZE)
    width = _GAP + max(max(tile.width, math.ceil(font.getlength(text))) for text, tile in tiles)
    height = _CAPTION + max(tile.height for _, tile in tiles) + _GAP
    columns = min(columns, len(tiles))
    rows = math.ceil(len(tiles) / columns)
    sheet = Image.new("RGB", (columns * width + _GAP, rows * height), _PAPER)
    pen = ImageDraw.Draw(sheet)
    for number, (text, tile) in enumerate(tiles):
        left, top = _GAP + number % columns * width, number // columns * height
        pen.text((left, top + _CAPTION // 2), text, _INK, font, "lm")
        sheet.paste(tile, (left, top + _CAPTION))
    return sheet
