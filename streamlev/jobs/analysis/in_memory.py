"""What the jobs that hold a whole stack in memory share: `scales`, `segment` and `binarize`."""

import math
import time
from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from streamlev.arrays import Array, Shape, whole
from streamlev.denoising.noise.model import Noise, NoiseModel
from streamlev.engine.memory import BASELINE, free_memory
from streamlev.errors import InputError
from streamlev.jobs.fitting import fit_marker, refuse_video_marker
from streamlev.jobs.stack.inputs import axes_to_level, describe_place, in_type, working_type
from streamlev.jobs.summary import Summary
from streamlev.media.stack import Stack, open_labelled
from streamlev.media.stack.model import Extra
from streamlev.media.stack.registry import format_by_suffix, stem_of
from streamlev.morphology.markers.fitted import MarkerContext
from streamlev.morphology.support.checks import find_nan
from streamlev.morphology.support.filtering import complement
from streamlev.settings.options import format_bytes
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import StackOptions
from streamlev.storage.destination import staged_output
from streamlev.storage.locations import is_url

_DRAWING_BYTES = 20
_LUMA = (0.299, 0.587, 0.114)


class WholeStack:
    """A stack that a job will read in full, and the axes that one volume of it spans."""

    def __init__(self, source: str, recipe: Recipe, options: StackOptions) -> None:
        self._began = time.perf_counter()
        self.recipe = recipe
        self.stack = open_labelled(source, **options.for_opening())
        self.dtype = working_type(self.stack)
        self.axes = axes_to_level(
            self.stack, bool(options.across_time), recipe.sigma, recipe.radius
        )
        self.letters = "".join(self.stack.axes[axis] for axis in self.axes)
        self.spacing = self.stack.relative_spacing(self.axes)
        self.samples = math.prod(self.stack.array.shape)
        self.volume_samples = math.prod(self.stack.array.shape[axis] for axis in self.axes)
        self.grey_axes = self.stack.axes.replace("S", "")
        self.grey_shape: Shape = tuple(self.stack.sizes[letter] for letter in self.grey_axes)

    def marker_bytes(self, recipe: Recipe) -> int:
        """The marker's working memory, in bytes a sample. A video marker is refused."""
        refuse_video_marker(recipe)
        shape = self.stack.array.shape
        # The noise is not measured yet, and the memory does not depend on it.
        clean = Noise((NoiseModel(),), (1,) * len(shape))
        context = MarkerContext(len(shape), self.axes, self.spacing, self.dtype, shape)
        return fit_marker(recipe, context, clean).working_bytes(self.dtype, shape)

    def require_memory(self, working: int, resources: Resources, verb: str) -> None:
        """Refuse the job before any reading, if its input and `working` bytes will not fit."""
        plane = math.prod(size for letter, size in self.stack.sizes.items() if letter in "YXS")
        held = self.stack.nbytes + self.samples * self.dtype.itemsize
        needed = BASELINE + held + working + _DRAWING_BYTES * plane
        limit = int(resources.memory or free_memory() + psutil.Process().memory_info().rss)
        if needed > limit:
            available = "--memory is" if resources.memory else "this machine has"
            raise InputError(
                f"{self.stack.name}: {verb} holds the whole array, in {format_bytes(needed)} of"
                f" memory, but {available} {format_bytes(limit)}; crop or downsample it, or use"
                " streamlev stack, which levels any size"
            )

    def read(self) -> Array:
        stack, samples = self.stack, self.stack.read()
        if (index := find_nan(samples)) is not None:
            place = describe_place(stack.axes, whole(samples.shape), index)
            raise InputError(
                f"{stack.name} holds NaN at {place}; replace it first, or use streamlev stack,"
                " which skips it"
            )
        return in_type(samples, self.dtype, stack.name)

    def grey(self, samples: Array) -> Array:
        """The brightness of each pixel, with `grey_axes`."""
        if "S" in self.stack.axes:
            has_alpha = format_by_suffix(self.stack.name) == "picture"
            samples = _brightness(np.moveaxis(samples, self.stack.axes.index("S"), 0), has_alpha)
        return complement(samples) if Extra.INVERTED in self.stack.extras else samples

    def volumes(self) -> list[tuple[Any, ...]]:
        """An index into the grey array for each channel at each time."""
        spanned = [letter in self.letters for letter in self.grey_axes]
        counts = [1 if span else size for span, size in zip(spanned, self.grey_shape, strict=True)]
        return [
            tuple(slice(None) if span else at for span, at in zip(spanned, index, strict=True))
            for index in np.ndindex(*counts)
        ]

    def categories(self, array: Array) -> Stack:
        """Wrap labels or a mask as a stack with `grey_axes` and the input's calibration."""
        return self.stack.derived(array, self.grey_axes, categorical=True)

    def staged(self, target: str, overwrite: bool) -> AbstractContextManager[Path]:
        if is_url(target):
            raise InputError(f"{target}: only streamlev stack writes to a URL; give a local path")
        return staged_output(
            target,
            sources=self.stack.files,
            overwrite=overwrite,
            replaces_folder=True,
        )

    def summary(self, warnings: Iterable[str], **details: Any) -> Summary:
        details |= {"axes": self.stack.axes, "leveled_axes": self.letters}
        seconds = time.perf_counter() - self._began
        return Summary(self.recipe, seconds, (*self.stack.warnings, *warnings), details)


def placeholder(shape: Shape, dtype: Any) -> Array:
    """An array that takes no memory, to ask a format whether it could hold the result."""
    return np.broadcast_to(np.zeros((), dtype), shape)


def picture_name(target: str, given: str | None, kind: str) -> str:
    """Where the picture that goes with `target` is written: by default beside it."""
    name = given or str(Path(target).parent / f"{stem_of(Path(target).name)}.{kind}.png")
    if Path(name).suffix.lower() != ".png":
        raise InputError(f"{name}: the {kind} is a PNG; end its name in .png")
    if Path(name).absolute().is_relative_to(Path(target).absolute()):
        raise InputError(f"{name}: the {kind} must be written outside {target}")
    return name


def _brightness(colors: Array, has_alpha: bool) -> Array:
    """Grey from grey and alpha, from RGB with or without a fourth sample, or from more bands."""
    count = len(colors)
    weights = (1,) if count < 3 else _LUMA if count < 5 else (1 / count,) * count
    real = np.promote_types(colors.dtype, np.float32).type
    grey = np.zeros(colors.shape[1:], real)
    for color, weight in zip(colors, weights, strict=False):
        grey += color * real(weight)
    if has_alpha and count in (2, 4):
        # Composite over white, as a viewer shows a transparent scan.
        white = np.iinfo(colors.dtype).max
        grey += (white - grey) * (1 - colors[-1] / real(white))
    return (grey if colors.dtype.kind == "f" else grey.round()).astype(colors.dtype)
