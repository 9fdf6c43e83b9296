"""The scale space of a stack, and a contact sheet of it."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from streamlev.arrays import Array
from streamlev.jobs.analysis.in_memory import WholeStack, picture_name, placeholder
from streamlev.jobs.analysis.options import FACTORS, ScaleOptions, is_growing
from streamlev.jobs.fitting import whole_marker
from streamlev.jobs.summary import Summary
from streamlev.media.stack import Stack, plan_writer, write_stack
from streamlev.media.stack.model import Extra
from streamlev.media.stack.registry import format_by_suffix, source_format
from streamlev.morphology.toolbox.scale_space import cascade
from streamlev.progress import Progress, silent
from streamlev.report.preview import Viewer, contact_sheet
from streamlev.settings.catalog import MARKERS
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import StackOptions

_TILE = 512
_COLUMNS = 3
# Arrays held at once: two scales, and the copies that leveling or writing them may make.
_COPIES = 5
_SUFFIXES = {
    "picture": ".png",
    "mrc": ".mrc",
    "npy": ".npy",
    "zarr": ".zarr",
    "nifti": ".nii.gz",
    "nrrd": ".nrrd",
}


def write_scales(
    source: str,
    target: str,
    recipe: Recipe,
    options: ScaleOptions,
    *,
    stack_options: StackOptions,
    resources: Resources,
    sheet: str | None = None,
    overwrite: bool = False,
    progress: Progress = silent,
) -> Summary:
    """Level `source` toward ever larger markers, each scale from the one before."""
    whole = WholeStack(source, recipe.for_stack(), stack_options)
    recipes, warnings = _recipes(whole, options)
    output = (_OneStack if format_by_suffix(target) else _Folder)(whole.stack, target, len(recipes))
    per_sample = max(map(whole.marker_bytes, recipes)) + _COPIES * whole.dtype.itemsize
    whole.require_memory(per_sample * whole.samples + output.held_bytes, resources, "scales")
    sheet = picture_name(target, sheet, "sheet")

    with (
        whole.staged(sheet, overwrite) as staged_sheet,
        whole.staged(target, overwrite) as staged,
    ):
        samples, viewer = whole.read(), Viewer(whole.stack, _TILE)
        columns = [viewer.pictures(samples, samples)]

        def scales() -> Iterator[Array]:
            markers = (whole_marker(samples, each, whole.axes, whole.spacing) for each in recipes)
            rule = {"slope": whole.recipe.slope, "connectivity": whole.recipe.connectivity}
            progress("leveling", 0, len(recipes), "scales")
            for done, scale in enumerate(cascade(samples, markers, axes=whole.axes, **rule), 1):
                columns.append(viewer.pictures(scale, samples))
                yield scale.astype(whole.stack.array.dtype, copy=False)
                progress("leveling", done, len(recipes), "scales")

        warnings += output.write(scales(), staged)
        _sheet(viewer, ["input", *map(_caption, recipes)], columns).save(staged_sheet, "PNG")

    sizes = [dict([_size(each)]) for each in recipes]
    return whole.summary(warnings, output=target, files=output.names, sheet=sheet, scales=sizes)


class _Folder:
    """One file for each scale, in the input's format and with all its metadata."""

    held_bytes = 0

    def __init__(self, stack: Stack, target: str, count: int) -> None:
        suffix = _SUFFIXES.get(source_format(stack.name) or "", ".tif")
        if suffix in (".tif", ".zarr") and (".ome." in stack.name or Extra.OME_XML in stack.extras):
            suffix = f".ome{suffix}"
        self._stack = stack
        self.names = [str(Path(target, f"scale-{n}{suffix}")) for n in range(1, count + 1)]
        plan_writer(stack, self.names[0])

    def write(self, scales: Iterable[Array], staged: Path) -> list[str]:
        staged.mkdir()
        warnings = [
            write_stack(self._stack.holding(scale), staged / Path(name).name, name=name)
            for scale, name in zip(scales, self.names, strict=True)
        ]
        return warnings[0]  # Every scale gives the same warnings.


class _OneStack:
    """All scales along a new first axis. It is T if that is unused, so viewers can play it."""

    def __init__(self, stack: Stack, target: str, count: int) -> None:
        self._stack, self._shape = stack, (count, *stack.array.shape)
        self._axes = next(letter for letter in "TRQP" if letter not in stack.axes) + stack.axes
        self.names = [target]
        self.held_bytes = 2 * count * stack.nbytes
        plan_writer(stack.holding(placeholder(self._shape, stack.array.dtype), self._axes), target)

    def write(self, scales: Iterable[Array], staged: Path) -> list[str]:
        stacked = np.empty(self._shape, self._stack.array.dtype)
        for number, scale in enumerate(scales):
            stacked[number] = scale
        return write_stack(self._stack.holding(stacked, self._axes), staged, name=self.names[0])


def _recipes(whole: WholeStack, options: ScaleOptions) -> tuple[list[Recipe], list[str]]:
    """One recipe for each scale, and a warning if a list of sizes could be read two ways."""
    recipe, warnings = whole.recipe, []
    field, size = _size(recipe)
    if options.factors is None and isinstance(size, tuple) and is_growing(size):
        if len(size) != len(whole.axes):
            return [Recipe.from_mapping(recipe.given() | {field: one}) for one in size], []
        warnings.append(
            f"--{field} {_listed(size)} was taken as one size for each of the axes {whole.letters};"
            f" for one scale of each size, give --{field} 1 --factors {_listed(size)}"
        )
    return [_enlarged(recipe, factor) for factor in options.factors or FACTORS], warnings


def _size(recipe: Recipe) -> tuple[str, Any]:
    """The field that sets the marker's size, which is the first that it reads, and its value."""
    field = next(iter(MARKERS[str(recipe.marker)].settings))
    return field, getattr(recipe, field)


def _enlarged(recipe: Recipe, factor: float) -> Recipe:
    field, size = _size(recipe)
    sizes = [one * factor for one in (size if isinstance(size, tuple) else [size])]
    if field == "radius":
        sizes = [math.ceil(round(one, 9)) for one in sizes]
    return Recipe.from_mapping(
        recipe.given() | {field: sizes if isinstance(size, tuple) else sizes[0]}
    )


def _caption(recipe: Recipe) -> str:
    field, size = _size(recipe)
    return f"{recipe.marker}, {field} {_listed(size)}"


def _listed(size: Any) -> str:
    return ",".join(f"{one:g}" for one in np.atleast_1d(size))


def _sheet(
    viewer: Viewer, titles: Sequence[str], columns: Sequence[Sequence[Image.Image]]
) -> Image.Image:
    """A row for each channel; a single channel wraps."""
    tiles = [
        (caption + title, column[channel])
        for channel, caption in enumerate(viewer.captions)
        for title, column in zip(titles, columns, strict=True)
    ]
    return contact_sheet(tiles, _COLUMNS if len(viewer.captions) == 1 else len(titles))
