"""Leveling several images into one output: every series of a file, or every stage position."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

from streamlev.jobs.stack.destination import Destination
from streamlev.jobs.stack.inputs import aligned
from streamlev.jobs.summary import Summary
from streamlev.media.output import before_publishing
from streamlev.media.stack import Stack, list_series, open_stack
from streamlev.media.stack.collection import (
    POSITION_AXES,
    plan_series,
    series_keys,
    split,
    surplus_axes,
)
from streamlev.media.stack.formats.zarr.read import ZarrLayout
from streamlev.media.stack.open import open_as_stored
from streamlev.media.stack.registry import format_by_suffix
from streamlev.stack_options import ALL_SERIES, StackOptions


class Part(NamedTuple):
    """One image of the output: what to call it, its source, and the user's own marker for it."""

    name: str
    stack: Stack
    marker: Stack | None


LevelPart: TypeAlias = Callable[[Part, Destination, str, str | None], Summary]
"""Levels a part into a destination, given the output's name and its OME-Zarr version."""


@dataclass(frozen=True)
class Parts:
    """The images that `source` makes in `target`. Each is opened only when its turn comes."""

    source: Any
    options: StackOptions
    target: str
    ome_zarr_version: str | None = None
    marker_from: Any = None

    def __iter__(self) -> Iterator[Part]:
        if self.options.series != ALL_SERIES:
            yield from self._of_series("", self.options.series, None)
            return
        names = list_series(self.source, pattern=self.options.pattern)
        for number, (name, key) in enumerate(zip(names, series_keys(names), strict=True)):
            yield from self._of_series(name, key, None if key is None else number)

    def _of_series(self, name: str, key: int | str | None, number: int | None) -> Iterator[Part]:
        stack = open_stack(self.source, **replace(self.options, series=key).for_opening())
        letters = self._split_axes(stack)
        markers: Iterator[tuple[str, Stack]] | None = None
        if self.marker_from is not None:
            stored = open_as_stored(self.marker_from, number)
            # A marker of another shape is passed on whole, for the job to refuse.
            marker = aligned(stored, stack)
            markers = split(marker, letters) if marker else itertools.repeat(("", stored))
        for place, part in split(stack, letters):
            own = next(markers)[1] if markers else None
            yield Part("_".join(filter(None, (name, place))), part, own)

    def _split_axes(self, stack: Stack) -> str:
        if self.options.series != ALL_SERIES:
            return surplus_axes(stack, self.target, self.ome_zarr_version)
        # An output of several images is always OME, unless it is a folder.
        as_ome = {"zarr": "a.ome.zarr", "tiff": "a.ome.tif"}.get(
            format_by_suffix(self.target) or ""
        )
        surplus = surplus_axes(stack, as_ome or "", None)
        is_stored_so = isinstance(stack.layout, ZarrLayout) and stack.layout.image
        wanted = surplus + ("" if is_stored_so else POSITION_AXES)
        return "".join(a for a, size in stack.sizes.items() if a in wanted and size > 1)

    @property
    def need_folder(self) -> bool:
        """Whether even one image goes in a folder of files, and not a folder of slices."""
        return self.options.series == ALL_SERIES and format_by_suffix(self.target) is None


def simplify_parts(parts: Parts, level: LevelPart, *, overwrite: bool) -> Summary:
    """Level each part into `parts.target`, which appears when the last is done."""
    remaining = iter(parts)
    first = next(remaining)
    # Opening them all first finds a damaged series before hours are spent on the others.
    count, files = 1, dict.fromkeys(_files(first))
    for part in remaining:
        count, files = count + 1, files | dict.fromkeys(_files(part))
    destination = Destination(parts.target, list(files), overwrite)
    is_plate = parts.options.series == ALL_SERIES and first.name.count("/") == 2
    if count == 1 and not (parts.need_folder or is_plate):
        return level(first, destination, parts.target, parts.ome_zarr_version)

    writer = plan_series(first.stack, parts.target, parts.ome_zarr_version)
    summaries = []
    with destination.staged() as staged:
        # A batch must record the whole output, not its parts.
        with before_publishing(lambda _: None):
            for number, part in enumerate(parts):
                location, name = writer.place(staged, number, part.name, part.stack)
                inside = Destination(location, (), overwrite=False)
                summary = level(_as_member(part), inside, name, writer.ome_zarr_version)
                summaries.append(replace(summary, details={"name": part.name, **summary.details}))
        writer.finish(staged)
    return _combined(summaries, parts)


def _files(part: Part) -> list[str]:
    return [*part.stack.files, *(part.marker.files if part.marker else ())]


def _as_member(part: Part) -> Part:
    """Without `files`, a stopped job keeps no scratch: the next run starts a new output anyway."""
    layout = part.stack.layout
    if isinstance(layout, ZarrLayout):
        layout = replace(layout, container=None, title=layout.title or part.name)
    return part._replace(stack=replace(part.stack, files=(), layout=layout))


def _combined(summaries: Sequence[Summary], parts: Parts) -> Summary:
    """The first image's figures, with those of each image under `series`."""
    warnings = [warning for summary in summaries for warning in summary.warnings]
    if parts.options.series != ALL_SERIES:
        warnings.append(
            f"{parts.target}: OME has no place for one of the axes, so the output holds"
            f" {len(summaries)} images; choose among them with --series"
        )
    first, each = summaries[0], [summary.details for summary in summaries]
    details = {key: value for key, value in first.details.items() if key != "name"}
    details |= {"output": parts.target, "series": each}
    return replace(first, warnings=tuple(dict.fromkeys(warnings)), details=details)
