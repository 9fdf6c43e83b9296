"""ScanImage's order of pages: channels, then frames of one slice, then slices, then volumes."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import TiffFile, matlabstr2py

from streamlev.media.stack.model import Stack, is_spacing
from streamlev.media.stack.views import Regrouped

# A setting's last two names: `hFastZ.enable` in recent versions, `SI4.fastZEnable` in old ones.
_SETTING = re.compile(r"(\w+\.\w+|^\w+) *= *(.*)", re.MULTILINE)


def with_scanimage_axes(stack: Stack, tiff: TiffFile) -> Stack:
    """`stack`, which is the file's plain run of pages, split as its settings say."""
    settings = _settings(tiff)
    pages = stack.array.shape[0]
    saved = _find(settings, "channelSave", "channelsSave", default=1)
    channels = _count(settings, "numberOfChannelsSave", default=max(np.size(saved), 1))
    slices = _count(settings, "actualNumSlices", "numSlices", "stackNumSlices", "numberOfZSlices")
    if not settings.get("hStackManager.enable", True):
        slices = 1
    is_fast = _find(settings, "hFastZ.enable", "fastZEnable", default=False)
    frames = _count(settings, "framesPerSlice", "acqNumFrames", "numberOfFrames")
    repeats = max(frames // _count(settings, "logAverageFactor"), 1)
    if _find(settings, "averaging", default=False) or (is_fast and pages < repeats * slices):
        repeats = 1
    # While the focus flies back, the scanner goes on recording frames that belong to no slice.
    flyback = _count(settings, "numDiscardFlybackFrames", default=0) if is_fast else 0
    with_flyback = _count(settings, "numFramesPerVolumeWithFlyback", default=0)
    flyback = max(flyback, with_flyback - slices * repeats)
    volume = (slices * repeats + flyback) * channels
    # A long recording is cut into files, which may begin within a volume.
    is_whole = not pages % volume and not (_count(settings, "frameNumbers") - 1) * channels % volume

    if pages % channels:
        sizes = {"T": pages}
        stack = stack.doubt(f"its {pages} pages are not whole frames of {channels} channels")
    elif slices == 1:
        sizes = {"T": pages // channels, "C": channels}
    elif not is_whole:
        sizes = {"T": pages // channels, "C": channels}
        stack = stack.doubt(
            f"its pages are not whole volumes of {slices} slices, so each is leveled alone;"
            " --shape says what they are"
        )
    elif flyback:
        sizes = {"T": pages // volume, "A": volume // channels, "C": channels}
    elif pages == volume:
        sizes = {"Z": slices, "T": repeats, "C": channels}
    else:
        sizes = {"T": pages // volume, "Z": slices, "A": repeats, "C": channels}
    sizes = {letter: size for letter, size in sizes.items() if size > 1}
    # tifffile takes every frame that is no repeat for a slice; `--axes` may still name its axes.
    flat = (pages // (frames * channels), frames, channels)
    return replace(
        _calibrated(stack, settings, sizes, is_volume=is_whole and slices > 1),
        array=Regrouped(stack.array, 1, tuple(sizes.values())),
        axes="".join(sizes) + stack.axes[1:],
        other_split=tuple(size for size in flat if size > 1) if math.prod(flat) == pages else None,
    )


def _calibrated(
    stack: Stack, settings: Mapping[str, Any], sizes: Mapping[str, int], *, is_volume: bool
) -> Stack:
    spacing, units = dict(stack.spacing), dict(stack.units)
    step = _find(settings, "actualStackZStepSize", "stackZStepSize", "zStepSize", default=0)
    with suppress(TypeError, ValueError):
        # The list of depths is the truth where slices were chosen by hand.
        if len(steps := np.diff(np.ravel(settings.get("hStackManager.zs", ())))):
            step = float(steps[0]) if np.allclose(steps, steps[0]) else 0
    if is_volume and isinstance(step, int | float) and is_spacing(abs(step)):
        spacing["Z"], units["Z"] = float(abs(step)), "micrometer"
    is_volume_rate = is_volume and next(iter(sizes)) == "T"
    rate = _find(settings, "scanVolumeRate" if is_volume_rate else "scanFrameRate", default=0)
    if "T" in sizes and is_spacing(rate):
        averaged = 1 if is_volume_rate else _count(settings, "logAverageFactor")
        spacing["T"], units["T"] = averaged / rate, "second"
    return replace(stack, spacing=spacing, units=units)


def _settings(tiff: TiffFile) -> dict[str, Any]:
    """Recent versions keep them in the Software tag, and old ones in the description."""
    page, settings = tiff.pages.first, {}
    for name, text in _SETTING.findall(f"{page.software}\n{page.description}".replace("\r", "\n")):
        with suppress(ValueError, IndexError):
            settings[name] = matlabstr2py(text)
    header = (tiff.scanimage_metadata or {}).get("FrameData", {})
    return settings | {".".join(name.split(".")[-2:]): value for name, value in header.items()}


def _find(settings: Mapping[str, Any], *names: str, default: Any) -> Any:
    """The first of `names` that has a value. Versions differ in what comes before the name."""
    for name in names:
        for key, value in settings.items():
            if f".{key}".endswith(f".{name}") and value != []:
                return value
    return default


def _count(settings: Mapping[str, Any], *names: str, default: int = 1) -> int:
    value = _find(settings, *names, default=default)
    return max(int(value), 1) if is_spacing(value) else default
