"""ZEISS CZI. Each scene is a series, with its tiles put together as ZEN shows them."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from pylibCZIrw import czi

from streamlev.arrays import Array, Box, Shape, whole
from streamlev.errors import InputError
from streamlev.media.stack.axes import choose_series
from streamlev.media.stack.formats.coverage import Unrecorded, regions
from streamlev.media.stack.formats.planes import PlaneArray, PlaneIndex, Planes
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.model import SPACE, Extra, Stack, is_spacing
from streamlev.media.stack.parse_cache import cached_parse

# Block, view, illumination, rotation and phase keep CZI's letters, and are never leveled across.
_DIMENSIONS = "BVIRHTCZ"
_MOST_PLANES = 1 << 25
_TYPES = {
    **dict.fromkeys(("Gray8", "Bgr24"), np.uint8),
    **dict.fromkeys(("Gray16", "Bgr48"), np.uint16),
    **dict.fromkeys(("Gray32Float", "Bgr96Float"), np.float32),
}


@dataclass(frozen=True)
class _Subblock:
    plane: dict[str, int]
    rectangle: tuple[int, int, int, int]
    """Its left, top, width and height."""
    pixel_type: str


def open_czi(path: str, series: int | str | None) -> Stack:
    full = str(Path(path).absolute())
    with decoding(path), Path(path).open("rb") as file:
        if file.read(10) != b"ZISRAWFILE":
            raise InputError(f"{path} does not start with a CZI header; it may be damaged")
    with decoding(path):
        scenes, metadata = _index(full)
        if not scenes:
            raise InputError(f"{path} holds no image at full resolution; export it from ZEN")
        titles = {e.get("Index"): e.get("Name", "") for e in metadata.iterfind(".//Scenes/Scene")}
        index, notes = choose_series(path, [titles.get(str(n), "") for n in scenes], series)
        scene, blocks = list(scenes.items())[index]
        array = _array(path, scene, blocks)
        axes = "".join(array.coordinates) + "YXS"[: array.plane_ndim]
        stack = Stack(array, axes, extras={Extra.ACQUISITION: None}, name=path, files=(full,))
        stack = _described(stack, metadata, sorted({b.plane.get("C", 0) for b in blocks}))
        return _with_gaps(stack.warn(*notes), array, blocks)


@cached_parse
def _index(path: str) -> tuple[dict[int | None, list[_Subblock]], ElementTree.Element]:
    with _opened(path) as file:
        return _scenes(file), ElementTree.fromstring(file.raw_metadata or "<ImageDocument/>")


@contextmanager
def _opened(path: str) -> Iterator[Any]:
    try:
        with czi.open_czi(path) as file:
            yield file
    except MemoryError as error:
        raise InputError(f"{path} has a block too large for memory; it may be damaged") from error


def _scenes(file: Any) -> dict[int | None, list[_Subblock]]:
    """The subblocks of full resolution, by scene. Only they show which planes a scene has."""
    scenes = defaultdict(list)

    def add(_: int, info: Any) -> bool:
        plane, box = info.coordinate.to_dict(), info.logicalRect
        scene = plane.pop("S", None)
        scenes[scene].append(_Subblock(plane, (box.x, box.y, box.w, box.h), info.pixelType.name))
        return True

    file.enumerate_subblocks_subset(add, only_layer0=True)
    return {scene: scenes[scene] for scene in sorted(scenes, key=lambda scene: scene or 0)}


def _array(path: str, scene: int | None, blocks: list[_Subblock]) -> "_CziArray":
    types = {block.pixel_type for block in blocks}
    is_color = {name.startswith("Bgr") for name in types}
    if types - _TYPES.keys() or len(is_color) > 1:
        raise InputError(
            f"{path} has pixels of type {' and '.join(sorted(types))}, which cannot make one array"
            " of real numbers; export its channels from ZEN"
        )
    values = {a: sorted({block.plane.get(a, 0) for block in blocks}) for a in _DIMENSIONS}
    # A scene may leave out a channel, but a gap in space or time is a plane that is missing.
    listed: dict[str, Sequence[int]] = {
        a: v if a == "C" else range(v[0], v[-1] + 1) for a, v in values.items() if len(v) > 1
    }
    rectangles = np.array([block.rectangle for block in blocks], np.int64)
    corner = rectangles[:, :2].min(axis=0)
    size = (rectangles[:, :2] + rectangles[:, 2:]).max(axis=0) - corner
    color = (3,) if True in is_color else ()
    plane = (*size[::-1].tolist(), *color)
    return _CziArray(
        str(Path(path).absolute()),
        (*map(len, listed.values()), *plane),
        np.result_type(*(_TYPES[name] for name in types)),
        len(plane),
        scene,
        listed,
        blocks[0].plane,
        {block.plane.get("C", 0): block.pixel_type for block in blocks},
        tuple(corner.tolist()),
        (*rectangles[:, :1:-1].max(axis=0).tolist(), *color),
    )


def _with_gaps(stack: Stack, array: "_CziArray", blocks: list[_Subblock]) -> Stack:
    """`stack` with a mask over whatever no subblock covers, which libCZI reads as 0."""
    if (planes := math.prod(array.outer_shape)) > _MOST_PLANES:
        raise InputError(f"{stack.name} says that it has {planes} planes; it may be damaged")
    tiles = defaultdict(list)
    for block in blocks:
        index = (values.index(block.plane.get(a, 0)) for a, values in array.coordinates.items())
        tiles[tuple(index)].append(block.rectangle)
    known: dict[frozenset[tuple[int, ...]], int] = {frozenset(): 0}
    numbers = np.zeros(array.outer_shape, np.int32)
    for place, rectangles in tiles.items():
        numbers[place] = known.setdefault(frozenset(rectangles), len(known))
    (left, top), colors = array.corner, whole(array.plane_shape[2:])
    layouts = tuple(
        regions(
            [
                (slice(y - top, y - top + height), slice(x - left, x - left + width), *colors)
                for x, y, width, height in layout
            ],
            array.plane_ndim,
        )
        for layout in known
    )
    notes = []
    if missing := planes - len(tiles):
        notes.append(f"{missing} of its {planes} planes were not recorded")
    if not all(_fills(layout, array.plane_shape) for layout in layouts[1:]):
        notes.append("its tiles leave gaps")
    if not notes:
        return stack
    return stack.with_mask(Unrecorded(array.shape, numbers, layouts)).warn(
        f"{', and '.join(notes)}; those voxels are missing, and are written as 0"
    )


def _fills(layout: Array, plane: Shape) -> bool:
    """Whether tiles cover the plane. A gap starts in the first row, or just below a tile."""
    (tops, bottoms), (lefts, rights) = layout[np.argsort(layout[:, 1, 0]), :2, :2].transpose(
        1, 2, 0
    )
    for row in {0, *bottoms.tolist()} - {plane[0]}:
        crosses = (tops <= row) & (row < bottoms)
        reached = np.maximum.accumulate(np.append(0, rights[crosses]))
        if (np.append(lefts[crosses], plane[1]) > reached).any():
            return False
    return True


def _described(stack: Stack, metadata: ElementTree.Element, channels: list[int]) -> Stack:
    spacing, units = {}, {}
    for letter in (letter for letter in stack.axes if letter in SPACE):
        metres = float(metadata.findtext(f".//Scaling/Items/Distance[@Id='{letter}']/Value") or 0)
        if is_spacing(metres):
            spacing[letter], units[letter] = float(f"{metres * 1e6:.12g}"), "micrometer"
    seconds = float(metadata.findtext(".//Dimensions/T/Positions/Interval/Increment") or 0)
    if "T" in stack.axes and is_spacing(seconds):
        spacing["T"], units["T"] = seconds, "second"
    stack = replace(stack, spacing=spacing, units=units)
    listed = metadata.findall(".//Information/Image/Dimensions/Channels/Channel")
    if "S" in stack.axes or not 0 <= channels[0] <= channels[-1] < len(listed):
        return stack
    names = tuple(listed[number].get("Name", "") for number in channels)
    # A colour is #AARRGGBB.
    colors = tuple(listed[number].findtext("Color", "")[-6:].upper() for number in channels)
    return replace(
        stack,
        channel_names=names if any(names) else (),
        channel_colors=colors if all(re.fullmatch("[0-9A-F]{6}", c) for c in colors) else (),
    )


@dataclass(frozen=True)
class _CziArray(PlaneArray):
    scene: int | None
    coordinates: dict[str, Sequence[int]]
    """The file's numbers along each axis outside the plane. They need not start at 0."""
    first_plane: dict[str, int]
    pixel_types: dict[int, str]
    """By channel."""
    corner: tuple[int, ...]
    tile: Shape

    @property
    def chunks(self) -> Shape:
        return (1,) * len(self.outer_shape) + self.tile

    def _read(self, indices: Sequence[PlaneIndex], window: Box) -> Planes:
        rows, columns, *colors = window
        left, top = self.corner[0] + columns.start, self.corner[1] + rows.start
        region = (left, top, columns.stop - columns.start, rows.stop - rows.start)
        with _opened(self.path) as file:
            for index in indices:
                numbers = zip(self.coordinates.items(), index, strict=True)
                plane = self.first_plane | {a: values[i] for (a, values), i in numbers}
                pixel_type = self.pixel_types[plane.get("C", 0)]
                pixels = file.read(region, plane, self.scene, pixel_type=pixel_type)
                # CZI stores colours as BGR.
                yield pixels[..., ::-1][..., *colors]
