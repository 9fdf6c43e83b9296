"""OME-Zarr metadata, to and from a stack's."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

from streamlev.arrays import Shape
from streamlev.media.stack.axes import letters_for
from streamlev.media.stack.geometry import flipped_axes, flips
from streamlev.media.stack.model import SPACE, Extra, Stack, is_spacing
from streamlev.media.stack.units import unit_named

Json: TypeAlias = dict[str, Any]

ZARR_FORMATS = {"0.4": 2, "0.5": 3}
OME_KEYS = ("ome", "multiscales", "omero", "image-label", "labels", "bioformats2raw.layout")

_TYPES = {"T": "time", "C": "channel", "S": "channel"} | dict.fromkeys(SPACE, "space")
_CHANNEL_COLORS = ("00FF00", "FF00FF", "00FFFF", "FFFF00", "FF0000", "0000FF")
_RGB = (("red", "FF0000"), ("green", "00FF00"), ("blue", "0000FF"), ("alpha", "FFFFFF"))


def ome_part(attributes: Mapping[str, Any]) -> Json:
    """The OME metadata among a group's attributes: 0.5 nests them, and 0.4 does not."""
    return dict(attributes.get("ome", attributes))


def as_attributes(ome: Json, version: str) -> Json:
    """A group's attributes for `ome`, with the version number where `version` requires it."""

    def stamped(entry: Json) -> Json:
        bare = {key: value for key, value in entry.items() if key != "version"}
        return bare | {"version": version} if version == "0.4" else bare

    ome = {key: value for key, value in ome.items() if key != "version"}
    if "multiscales" in ome:
        ome["multiscales"] = [stamped(entry) for entry in ome["multiscales"]]
    for key in ome.keys() & {"image-label", "plate", "well"}:
        # A plate states its version in 0.5 too.
        ome[key] = ome[key] | {"version": version} if key == "plate" else stamped(ome[key])
    return ome if version == "0.4" else {"ome": {"version": version, **ome}}


def described(stack: Stack, ome: Json, dataset: Json) -> Stack:
    """`stack`, which is one of the image's datasets, with the image's axes and channels."""
    multiscale, ndim = ome["multiscales"][0], len(stack.array.shape)
    # Before 0.4 an axis was only a name, and before 0.3 there were always five.
    listed = multiscale.get("axes") or "tczyx"[-ndim:]
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in listed]
    letters = letters_for([a["name"] for a in axes], [a.get("type") for a in axes])
    scale, offset = _placement(ndim, dataset, multiscale)
    units = {a: unit_named(axis.get("unit")) for a, axis in zip(letters, axes, strict=True)}
    signed = {a: size for a, size in zip(letters, scale, strict=True) if a in "TZYX"}
    spacing = {a: abs(size) for a, size in signed.items() if is_spacing(abs(size))}
    # The format requires a scale, so a 1 without a unit is a placeholder, unless another axis
    # without a unit has a different scale.
    is_relative = any(size != 1 and not units[a] for a, size in spacing.items() if a in SPACE)
    spacing = {a: s for a, s in spacing.items() if units[a] or s != 1 or (is_relative and a != "T")}
    extras = {**stack.extras, **flips("".join(a for a in spacing if signed[a] < 0))}
    if any(offset):
        extras[Extra.ORIGIN] = dict(zip(letters, offset, strict=True))
    stack = replace(
        stack,
        axes=letters,
        spacing=spacing,
        units={letter: unit for letter, unit in units.items() if unit and letter in spacing},
        extras=extras,
    )
    return _with_channels(stack, ome.get("omero") or {})


def _placement(ndim: int, *holders: Json) -> tuple[list[float], list[float]]:
    """The scale and offset of all the holders' transformations, applied in turn."""
    scale, offset = [1.0] * ndim, [0.0] * ndim
    for holder in holders:
        for step in holder.get("coordinateTransformations") or ():
            factors, shifts = step.get("scale", [1] * ndim), step.get("translation", [0] * ndim)
            scale = [size * factor for size, factor in zip(scale, factors, strict=True)]
            offset = [o * f + s for o, f, s in zip(offset, factors, shifts, strict=True)]
    if not all(map(math.isfinite, offset)):
        raise ValueError("its translation is not a finite number")
    return scale, offset


def _with_channels(stack: Stack, omero: Json) -> Stack:
    channels = omero.get("channels") or ()
    if len(channels) != stack.sizes.get("C", 1):
        return stack
    if not all(isinstance(channel.get("window", {}), dict) for channel in channels):
        raise ValueError("the display window of a channel is damaged")
    names = tuple(str(channel.get("label") or "") for channel in channels)
    colors = tuple(str(channel.get("color")).removeprefix("#").upper() for channel in channels)
    return replace(
        stack,
        channel_names=names if any(names) else (),
        channel_colors=colors if all(re.fullmatch("[0-9A-F]{6}", c) for c in colors) else (),
        extras={**stack.extras, Extra.OMERO: omero},
    )


def axis_names(axes: str) -> list[str]:
    return list(axes.replace("S", "C").lower())


def multiscale(stack: Stack, name: str, factors: Sequence[Shape]) -> Json:
    """The pyramid's description. `factors` are each level's voxel size, in voxels of the first."""
    axes = [
        {"name": name, "type": _TYPES.get(letter), "unit": stack.units.get(letter)}
        for letter, name in zip(stack.axes, axis_names(stack.axes), strict=True)
    ]
    flipped = flipped_axes(stack) or ""
    sizes = [stack.spacing.get(a, 1) * (-1.0 if a in flipped else 1.0) for a in stack.axes]
    origin = [stack.extras.get(Extra.ORIGIN, {}).get(letter, 0.0) for letter in stack.axes]
    datasets = []
    for level, factor in enumerate(factors):
        steps = [{"type": "scale", "scale": [s * f for s, f in zip(sizes, factor, strict=True)]}]
        # The mean of a block lies at the block's centre.
        centre = [o + s * (f - 1) / 2 for o, s, f in zip(origin, sizes, factor, strict=True)]
        if any(centre):
            steps.append({"type": "translation", "translation": centre})
        datasets.append({"path": str(level), "coordinateTransformations": steps})
    axes = [{key: value for key, value in axis.items() if value} for axis in axes]
    method = "nearest" if stack.categorical else "mean"
    return {"name": name, "axes": axes, "datasets": datasets, "type": method}


def omero(stack: Stack, ranges: Sequence[tuple[float, float]]) -> Json:
    """How to show the channels, whose least and greatest samples are `ranges`."""
    known = stack.extras.get(Extra.OMERO, {})
    names, colors = stack.channel_names, stack.channel_colors
    if stack.sizes.get("S") in (3, 4):
        names, colors = zip(*_RGB, strict=True)
    channels = []
    for index, ends in enumerate(ranges):
        low, high = (end if math.isfinite(end) else 0 for end in ends)
        default = _CHANNEL_COLORS[index % len(_CHANNEL_COLORS)] if len(ranges) > 1 else "FFFFFF"
        channel = {"active": True, **(known["channels"][index] if known else {})}
        window = {"min": low, "max": high, "start": low, "end": high, **channel.get("window", {})}
        channel |= {"color": colors[index] if colors else default, "window": window}
        channels.append(channel | {"label": names[index]} if names else channel)
    return {**known, "channels": channels}
