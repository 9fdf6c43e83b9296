"""Leveling several images into one output: every series of a file, or every stage position."""

import itertools
import secrets
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

from streamlev.jobs.stack.inputs import aligned
from streamlev.jobs.summary import Summary
from streamlev.media.stack import Stack, list_series, open_labelled
from streamlev.media.stack.collection import (
    POSITION_AXES,
    SeriesWriter,
    plan_series,
    series_keys,
    split,
    surplus_axes,
)
from streamlev.media.stack.formats.zarr.read import ZarrLayout, remote_location
from streamlev.media.stack.open import open_as_stored
from streamlev.media.stack.registry import format_by_suffix
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import ALL_SERIES, StackOptions
from streamlev.storage.destination import Destination
from streamlev.storage.fingerprint import fingerprint
from streamlev.storage.local_output import before_publishing
from streamlev.storage.locations import filesystem
from streamlev.storage.workspace import Workspace, open_workspace


class Part(NamedTuple):
    """One image of the output: what to call it, its source, and the user's own marker for it."""

    name: str
    stack: Stack
    marker: Stack | None


LevelPart: TypeAlias = Callable[[Part, Destination, str, str | None, Resources], Summary]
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
        stack = open_labelled(self.source, **replace(self.options, series=key).for_opening())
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
        is_all, version = self.options.series == ALL_SERIES, self.ome_zarr_version
        letters = surplus_axes(stack, self.target, as_ome=is_all or bool(version))
        # One OME-Zarr image stays one, with its labels, whatever it calls its axes.
        if is_all and not (isinstance(stack.layout, ZarrLayout) and stack.layout.image):
            letters += POSITION_AXES
        return "".join(a for a, size in stack.sizes.items() if a in letters and size > 1)


def simplify_parts(
    parts: Parts, level: LevelPart, recipe: Recipe, resources: Resources, *, overwrite: bool
) -> Summary:
    """Level each part into `parts.target`, which appears when the last is done."""
    remaining = iter(parts)
    first = next(remaining)
    # Opening them all first finds a damaged series before hours are spent on the others.
    count, files = 1, dict.fromkeys(_files(first))
    for part in remaining:
        count += 1
        files |= dict.fromkeys(_files(part))
    opened = filter(None, map(remote_location, (parts.source, parts.marker_from)))
    destination = Destination(parts.target, [*files, *opened], overwrite)
    # With --series all, a folder is always a folder of series, and a plate always a plate.
    is_container = format_by_suffix(parts.target) is None or first.name.count("/") == 2
    if count == 1 and not (parts.options.series == ALL_SERIES and is_container):
        return level(first, destination, parts.target, parts.ome_zarr_version, resources)

    writer = plan_series(first.stack, parts.target, parts.ome_zarr_version)
    destination.check()
    identity = None
    if first.stack.files and (first.marker is None or first.marker.files):
        identity = {
            "inputs": [fingerprint(file) for file in files],
            "options": [parts.options.given(), parts.ome_zarr_version, recipe.as_dict()],
        }
    parent, shared = resources.scratch or destination.folder, resources.shared_scratch
    with open_workspace(parent, destination.key, identity, shared=shared) as workspace:
        token = workspace.load("output") or secrets.token_hex(8)
        workspace.save("output", token)
        with destination.resumable(None, workspace, token) as staged:
            inner = replace(resources, scratch=workspace.location)
            summaries = list(_level_each(parts, level, inner, writer, staged.location, workspace))
            writer.finish(staged.location)
    return _combined(summaries, parts, resumed=workspace.resumed)


def _level_each(
    parts: Parts,
    level: LevelPart,
    resources: Resources,
    writer: SeriesWriter,
    staged: str,
    workspace: Workspace,
) -> Iterator[Summary]:
    """Each part's summary. One that an earlier run finished is not leveled again."""
    for number, part in enumerate(parts):
        location, name = writer.place(staged, number, part.name, part.stack)
        saved = workspace.load(f"series{number}")
        if saved is None or not filesystem(location).exists(location):
            # A kill may have come after this image was written, and before that was noted.
            inside = Destination(location, (), overwrite=True)
            # A batch must record the whole output, not its parts.
            with before_publishing(lambda _: None):
                summary = level(_as_member(part), inside, name, writer.ome_zarr_version, resources)
            saved = [summary.recipe.given(), summary.warnings, summary.details]
            workspace.save(f"series{number}", saved)
        recipe, warnings, details = saved
        yield Summary(Recipe(**recipe), 0, tuple(warnings), {"name": part.name, **details})


def _files(part: Part) -> list[str]:
    return [*part.stack.files, *(part.marker.files if part.marker else ())]


def _as_member(part: Part) -> Part:
    """Without `files`, or each image's job would fingerprint all of a plate again."""
    layout = part.stack.layout
    if isinstance(layout, ZarrLayout):
        layout = replace(layout, container=None, title=layout.title or part.name)
    return part._replace(stack=replace(part.stack, files=(), layout=layout))


def _combined(summaries: Sequence[Summary], parts: Parts, *, resumed: bool) -> Summary:
    """The first image's figures, with those of each image under `series`."""
    warnings = [warning for summary in summaries for warning in summary.warnings]
    if parts.options.series != ALL_SERIES:
        warnings.append(
            f"{parts.target}: OME has no place for one of the axes, so the output holds"
            f" {len(summaries)} images; choose among them with --series"
        )
    first, each = summaries[0], [summary.details for summary in summaries]
    details = {key: value for key, value in first.details.items() if key != "name"}
    details |= {"output": parts.target, "resumed": resumed, "series": each}
    return replace(first, warnings=tuple(dict.fromkeys(warnings)), details=details)
