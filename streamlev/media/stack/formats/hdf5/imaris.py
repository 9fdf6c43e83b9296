"""Imaris's HDF5: a dataset for each time point and channel, padded to whole chunks."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from streamlev.errors import InputError
from streamlev.media.stack.axes import choose_series
from streamlev.media.stack.formats.hdf5.array import Hdf5Array, Volumes
from streamlev.media.stack.formats.hdf5.sources import files_of
from streamlev.media.stack.geometry import flips
from streamlev.media.stack.model import SPACE, Extra, Stack, is_spacing
from streamlev.media.stack.units import unit_named

_FULL_RESOLUTION = "ResolutionLevel 0"


def is_imaris(file: Any) -> bool:
    return f"DataSet/{_FULL_RESOLUTION}/TimePoint 0" in file


def open_imaris(name: str, file: Any, series: int | str | None) -> Stack:
    """The images of one file are in `DataSet`, `DataSet1` and so on. Each is a series."""
    images = ["DataSet", *_numbered(file, "DataSet")]
    index, notes = choose_series(name, images, series)
    level = file[f"{images[index]}/{_FULL_RESOLUTION}"]
    info = file.get(images[index].replace("DataSet", "DataSetInfo"), {})
    times = _numbered(level, "TimePoint ")
    channels = _numbered(level[times[0]], "Channel ")
    paths = [f"{time}/{channel}" for time in times for channel in channels]
    if not paths or not all(f"{path}/Data" in level for path in paths):
        raise InputError(f"{name} lacks a channel at some time points; export it again from Imaris")
    datasets = [level[f"{path}/Data"] for path in paths]
    volumes = tuple(map(Hdf5Array.of, datasets))
    shapes = {_shape(level[path], info) for path in paths}
    shape, dtype = min(shapes), volumes[0].dtype
    if len(shapes) > 1 or min(shape) < 1 or not all(_holds(v, shape, dtype) for v in volumes):
        raise InputError(
            f"{name}: its volumes are not all {'×'.join(map(str, shape))} of {dtype}; choose one,"
            f" as in --series '{datasets[0].name}'"
        )
    outer = {a: n for a, n in {"T": len(times), "C": len(channels)}.items() if n > 1}
    files = [str(Path(file.filename).absolute()), *(f for d in datasets for f in files_of(d))]
    stack = Stack(
        Volumes(name, (*outer.values(), *shape), dtype, 3, volumes),
        "".join(outer) + SPACE,
        name=name,
        files=tuple(dict.fromkeys(files)),
    )
    stack = _with_channels(_timed(_placed(stack, info.get("Image")), info), info, channels)
    return stack.revised().warn(*notes)


def _numbered(group: Any, prefix: str) -> list[str]:
    names = (name for name in group if re.fullmatch(rf"{prefix}\d+", name))
    return sorted(names, key=lambda name: int(name.removeprefix(prefix)))


def _text(group: Any, name: str) -> str:
    """Imaris stores every attribute as an array of single characters. Empty if there is none."""
    parts = np.ravel(() if group is None else group.attrs.get(name, ())).tolist()
    data = b"".join(part if isinstance(part, bytes) else str(part).encode() for part in parts)
    try:
        return data.decode().strip()
    except UnicodeDecodeError:
        return data.decode("latin-1").strip()


def _shape(channel: Any, info: Any) -> tuple[int, ...]:
    """The size without the padding."""
    return tuple(
        int(_text(channel, f"ImageSize{letter}") or _text(info.get("Image"), letter) or stored)
        for letter, stored in zip(SPACE, channel["Data"].shape, strict=True)
    )


def _holds(volume: Hdf5Array, shape: tuple[int, ...], dtype: np.dtype[Any]) -> bool:
    return volume.dtype == dtype and all(n <= m for n, m in zip(shape, volume.shape, strict=True))


def _placed(stack: Stack, image: Any) -> Stack:
    """The extent runs between the outer faces of the first and the last voxel."""
    steps, origin = {}, {}
    for number, letter in enumerate("XYZ"):
        with suppress(ValueError):
            low, high = (float(_text(image, f"Ext{end}{number}")) for end in ("Min", "Max"))
            # Twelve digits drop the rounding error of the subtraction.
            step = float(f"{(high - low) / stack.sizes[letter]:.12g}")
            if is_spacing(abs(step)):
                steps[letter], origin[letter] = step, low + step / 2
    extras: dict[Extra, Any] = {Extra.ACQUISITION: None}
    extras |= flips("".join(letter for letter, step in steps.items() if step < 0))
    return replace(
        stack,
        spacing={letter: abs(step) for letter, step in steps.items()},
        units=dict.fromkeys(steps, unit_named(_text(image, "Unit")) or "micrometer"),
        extras=extras | ({Extra.ORIGIN: origin} if origin else {}),
    )


def _timed(stack: Stack, info: Any) -> Stack:
    """With the mean interval between its time stamps, which count from 1."""
    if count := stack.sizes.get("T"):
        with suppress(TypeError, ValueError):
            stamps = (_text(info.get("TimeInfo"), f"TimePoint{n}") for n in (1, count))
            first, last = map(datetime.fromisoformat, stamps)
            if is_spacing(step := (last - first).total_seconds() / (count - 1)):
                units = {**stack.units, "T": "second"}
                return replace(stack, spacing={**stack.spacing, "T": step}, units=units)
    return stack


def _with_channels(stack: Stack, info: Any, channels: list[str]) -> Stack:
    names = tuple(_text(info.get(channel), "Name") for channel in channels)
    colors = tuple(_color(_text(info.get(channel), "Color")) for channel in channels)
    return replace(
        stack,
        channel_names=names if any(names) else (),
        channel_colors=colors if all(colors) else (),
    )


def _color(text: str) -> str:
    """RRGGBB from three numbers between 0 and 1, or else empty."""
    with suppress(OverflowError, ValueError):
        red, green, blue = (round(255 * float(part)) for part in text.split())
        return bytes((red, green, blue)).hex().upper()
    return ""
