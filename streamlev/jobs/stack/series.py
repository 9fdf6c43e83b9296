"""Leveling several images into one output: every series of a file, or every stage position."""

import itertools
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

from streamlev.jobs.fitting import revision_of
from streamlev.jobs.stack.function_marker import Marker
from streamlev.jobs.stack.inputs import aligned
from streamlev.jobs.stack.job import reader_identity, resolved
from streamlev.jobs.stack.output import Output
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
from streamlev.media.stack.parse_cache import ParseCache
from streamlev.media.stack.registry import format_by_suffix
from streamlev.settings.recipe import Recipe
from streamlev.settings.resources import Resources
from streamlev.settings.stack_options import ALL_SERIES, StackOptions
from streamlev.storage.checksums import UNKNOWN, checksum_of_output, is_intact
from streamlev.storage.destination import Destination
from streamlev.storage.identity import Json, job_identity
from streamlev.storage.locations import filesystem, remove_tree
from streamlev.storage.workspace import Workspace, open_workspace

_log = logging.getLogger(__name__)


class Part(NamedTuple):
    """One image of the output: what to call it, its source, and the user's own marker for it."""

    name: str
    stack: Stack
    marker: Stack | Marker | None


@dataclass(frozen=True)
class Parts:
    """The images that `source` makes in `target`. Each is opened only when its turn comes."""

    source: Any
    options: StackOptions
    target: str
    ome_zarr_version: str | None = None
    marker_from: Any = None

    def __iter__(self) -> Iterator[Part]:
        cache, marker_cache = ParseCache(), ParseCache()
        for name, key, number in self._series(cache):
            with cache.active():
                options = replace(self.options, series=key)
                stack = open_labelled(self.source, **options.for_opening())
            yield from self._of_series(name, stack, number, marker_cache)

    def _series(self, cache: ParseCache) -> list[tuple[str, int | str | None, int | None]]:
        """Each series' name, what to open it by, and the number of its marker."""
        if self.options.series != ALL_SERIES:
            return [("", self.options.series, None)]
        with cache.active():
            names = list_series(self.source, pattern=self.options.pattern)
        keys = enumerate(series_keys(names))
        return [(names[number], key, None if key is None else number) for number, key in keys]

    def _of_series(
        self, name: str, stack: Stack, number: int | None, marker_cache: ParseCache
    ) -> Iterator[Part]:
        letters = self._split_axes(stack)
        markers: Iterator[tuple[str, Any]] = itertools.repeat(("", self.marker_from))
        if self.marker_from is not None and not isinstance(self.marker_from, Marker):
            with marker_cache.active():
                stored = open_as_stored(self.marker_from, number)
            # A marker of another shape is passed on whole, for the job to refuse.
            marker = aligned(stored, stack)
            markers = split(marker, letters) if marker else itertools.repeat(("", stored))
        for (place, part), (_, own) in zip(split(stack, letters), markers, strict=False):
            yield Part("_".join(filter(None, (name, place))), part, own)

    def _split_axes(self, stack: Stack) -> str:
        is_all, version = self.options.series == ALL_SERIES, self.ome_zarr_version
        letters = surplus_axes(stack, self.target, as_ome=is_all or bool(version))
        # One OME-Zarr image stays one, with its labels, whatever it calls its axes.
        if is_all and not (isinstance(stack.layout, ZarrLayout) and stack.layout.image):
            letters += POSITION_AXES
        return "".join(a for a, size in stack.sizes.items() if a in letters and size > 1)


class Outputs:
    """The output of each part. One part goes straight to the destination; several go inside it.

    Inside `opened`, write each part and pass its summary to `done`. The destination appears when
    that block ends.
    """

    def __init__(
        self, parts: Parts, destination: Destination, recipe: Recipe | None, resources: Resources
    ) -> None:
        """Without a `recipe`, the parts are not resumed after a kill."""
        self._began, self._parts, self._resources = time.perf_counter(), parts, resources
        self._summaries: list[Summary] = []
        # Opening them all first finds a damaged series before hours are spent on the others.
        count, files, self._reader = 0, dict[str, None](), Json()
        for count, part in enumerate(parts, 1):
            files |= dict.fromkeys(file for stack in _inputs(part) for file in stack.files)
            self._reader |= reader_identity(_inputs(part))
            if count == 1:
                self._first = part
        remote = filter(None, map(remote_location, (parts.source, parts.marker_from)))
        self._destination = replace(destination, sources=(*files, *remote))
        # With --series all, a folder is always a folder of series, and a plate always a plate.
        is_container = format_by_suffix(parts.target) is None or self._first.name.count("/") == 2
        self._is_series = count > 1 or (parts.options.series == ALL_SERIES and is_container)
        self._files, self._recipe = list(files), recipe
        self._workspace: Workspace | None = None

    @contextmanager
    def opened(self) -> Iterator[Iterator[tuple[Part, Output]]]:
        """The parts to write. One that an earlier run finished is left out."""
        parts, destination, resources = self._parts, self._destination, self._resources
        if not self._is_series:
            output = Output(destination, parts.target, parts.ome_zarr_version, resources)
            yield iter([(self._first, output)])
            return
        writer = plan_series(self._first.stack, parts.target, parts.ome_zarr_version)
        destination.check()
        parent, shared = resources.scratch or destination.folder, resources.shared_scratch
        with (
            open_workspace(parent, destination.key, self._identity(), shared=shared) as workspace,
            destination.staged(workspace) as staged,
        ):
            self._workspace = workspace
            yield self._remaining(writer, staged.location, workspace)
            writer.finish(staged.location)

    def done(self, part: Part, output: Output, summary: Summary) -> None:
        if self._workspace and self._workspace.resumable:
            checksum = checksum_of_output(output.destination.name)
            saved = [summary.recipe.given(), summary.warnings, summary.details, checksum]
            self._workspace.save(f"series{len(self._summaries)}", saved)
        self._count(part, summary)

    def _count(self, part: Part, summary: Summary) -> None:
        if self._workspace:
            summary = replace(summary, details={"name": part.name, **summary.details})
        self._summaries.append(summary)

    def summary(self) -> Summary:
        summary = self._summaries[0]
        if self._workspace:
            summary = _combined(self._summaries, self._parts, resumed=self._workspace.resumed)
        return replace(summary, seconds=time.perf_counter() - self._began)

    def _remaining(
        self, writer: SeriesWriter, staged: str, workspace: Workspace
    ) -> Iterator[tuple[Part, Output]]:
        resources = replace(self._resources, scratch=workspace.location)
        for number, part in enumerate(self._parts):
            location, name = writer.place(staged, number, part.name, part.stack)
            if summary := _finished_earlier(workspace, f"series{number}", location):
                self._count(part, summary)
            else:
                # A kill may have come after this image was written, and before that was noted.
                inside = Destination(location, overwrite=True)
                yield _as_member(part), Output(inside, name, writer.ome_zarr_version, resources)

    def _identity(self) -> Json | None:
        parts, inputs = self._parts, _inputs(self._first)
        is_same_next_time = all(stack.files and stack.opened_with == {} for stack in inputs)
        if self._recipe is None or not is_same_next_time or isinstance(parts.marker_from, Marker):
            return None
        options = replace(parts.options, across_time=bool(parts.options.across_time)).given()
        return job_identity(
            self._files,
            self._recipe.given(),
            algorithm=revision_of(resolved(self._recipe, parts.marker_from)),
            options=[options, parts.ome_zarr_version],
            **self._reader,
        )


def _finished_earlier(workspace: Workspace, name: str, location: str) -> Summary | None:
    """The summary that a stopped run saved, if its image is still intact."""
    if (saved := workspace.load(name)) is None:
        return None
    recipe, warnings, details, *rest = saved
    files, checksum = filesystem(location), rest[0] if rest else UNKNOWN
    if files.exists(location) and is_intact(partial(checksum_of_output, location), checksum):
        return Summary(Recipe(**recipe), 0, tuple(warnings), details)
    _log.warning("a finished image of the unfinished output is damaged; redoing it")
    # A damaged store can no longer show that all its files are ours, and would not be replaced.
    if files.isdir(location):
        remove_tree(location)
    workspace.save(name, None)
    return None


def _inputs(part: Part) -> list[Stack]:
    return [each for each in (part.stack, part.marker) if isinstance(each, Stack)]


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
            f"{parts.target}: the input has more axes than OME allows, so it was split into"
            f" {len(summaries)} images, from {summaries[0].details['name']!r} on; read each with"
            " --series, or write plain .zarr to keep one array"
        )
    first, each = summaries[0], [summary.details for summary in summaries]
    details = {key: value for key, value in first.details.items() if key != "name"}
    details |= {"output": parts.target, "resumed": resumed, "series": each}
    for count in details.keys() & {"spikes", "mended"}:
        details[count] = sum(image[count] for image in each)
    return replace(first, warnings=tuple(dict.fromkeys(warnings)), details=details)
