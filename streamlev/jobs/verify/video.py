"""Checking that one video is a leveling of another, a few frames at a time."""

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby, islice, zip_longest
from typing import Any, NamedTuple

import numpy as np

from streamlev.arrays import Planes
from streamlev.errors import InputError
from streamlev.jobs.fitting import frame_marker
from streamlev.jobs.frame_limits import frame_rule, left_to_measure, measured_ranges
from streamlev.jobs.verify.verdict import Verdict, Violations, judge
from streamlev.media.video.libav import codec_name
from streamlev.media.video.planes import Converter, PlaneLayout
from streamlev.media.video.properties import field_order_of
from streamlev.media.video.read.reader import VideoReader
from streamlev.media.video.read.source import Source
from streamlev.morphology.leveling import LIMITS, Rule
from streamlev.morphology.markers.fitted import FittedMarker
from streamlev.noise_level import NoiseLevel
from streamlev.progress import Progress, silent
from streamlev.settings.encoding import Excerpt
from streamlev.settings.recipe import Recipe

_log = logging.getLogger(__name__)

# Each block is checked with a frame of halo on either side, which larger blocks make up for.
_BLOCK_BYTES = 24_000_000
_LONGEST_BLOCK = 32


class _Pair(NamedTuple):
    number: int
    layout: PlaneLayout
    reference: Planes
    result: Planes


def verify_video(
    source: str | os.PathLike[str],
    result: str | os.PathLike[str],
    recipe: Recipe,
    excerpt: Excerpt | None = None,
    *,
    progress: Progress = silent,
) -> Verdict:
    """Whether `result` is a leveling of `source`. The recipe's slope and bound count 8-bit levels.

    Where `video` had to convert or scale frames before leveling them, so does this. `excerpt`
    picks the frames of `source` that `result` was made from. Limits that the recipe leaves to the
    noise are measured in `source` again.
    """
    if source == result == "-":
        raise InputError("only one of the two videos can come from standard input")
    verdict, recipe = Verdict(), recipe.for_video()
    origin = Source.find(source, excerpt or Excerpt())
    noise: list[NoiseLevel] = []
    with VideoReader(origin) as before, VideoReader(result) as after:
        total, pairs = before.frame_count, _Pairs(before, after)
        progress("checking", 0, total, "frames")
        for layout, run in groupby(pairs, lambda pair: pair.layout):
            length = min(_BLOCK_BYTES // layout.frame_bytes + 1, _LONGEST_BLOCK)
            for block, core, found in _with_noise(run, length, _noise_meter(recipe, layout)):
                verdict += _check(block, core, frame_rule(recipe, layout.depth, found))
                noise += found[core]
                done = block[core][-1].number + 1
                progress("checking", done, total and max(total, done), "frames")
        warnings = () if verdict.passed else _lossy_warning(after)
    measured = {
        name: ends for name, ends in measured_ranges(recipe, noise).items() if name in LIMITS
    }
    return replace(verdict, mismatch=pairs.mismatch, warnings=warnings, measured=measured)


def _noise_meter(recipe: Recipe, layout: PlaneLayout) -> FittedMarker | None:
    """The recipe's marker at strength 0, where it only measures; None if no limit needs that."""
    if set(LIMITS).isdisjoint(left_to_measure(recipe)):
        return None
    return frame_marker(replace(recipe, strength=0), layout.depth)


def _lossy_warning(result: VideoReader) -> tuple[str, ...]:
    stream = result.input.stream
    if not stream.codec_context.codec.lossy:
        return ()
    return (
        f"{result.source.name} is {codec_name(stream)}, whose encoder adds errors of its own;"
        " to check the leveling, write it with --codec ffv1 or as .y4m",
    )


class _Pairs:
    """The two videos' frames side by side, for as long as they can be compared."""

    def __init__(self, before: VideoReader, after: VideoReader) -> None:
        self._before, self._after = before, after
        self.mismatch: str | None = None

    def __iter__(self) -> Iterator[_Pair]:
        before, after = self._before, self._after
        own, stored = PlaneLayout.of(before.first_frame), PlaneLayout.of(after.first_frame)
        if (own.width, own.height) != (stored.width, stored.height):
            self.mismatch = (
                f"its frames are {stored.width}x{stored.height}, not {own.width}x{own.height}"
            )
            return
        if own.pixel_format != stored.pixel_format:
            _log.info(
                "comparing as %s, not the input's own %s", stored.pixel_format, own.pixel_format
            )
        is_interlaced = field_order_of(before.input.stream, before.first_frame).is_interlaced
        converters = Converter(), Converter()
        frames = zip_longest(before.frames(), after.frames())
        for number, pair in enumerate(frames):
            if pair[0] is None or pair[1] is None:
                counts = [number, number + 1 + sum(1 for _ in frames)]
                wanted, found = counts if pair[0] is None else counts[::-1]
                self.mismatch = f"it has {found} frames, not {wanted}"
                return
            layout = PlaneLayout.of(pair[1], interlaced=is_interlaced)
            (reference, alpha), (result, kept_alpha) = (
                converter.split(frame, layout)
                for converter, frame in zip(converters, pair, strict=True)
            )
            if alpha is not None and np.any(alpha != kept_alpha):
                self.mismatch = (
                    self.mismatch or f"its alpha channel differs, first in frame {number}"
                )
            yield _Pair(number, layout, reference, result)


def _with_noise(
    run: Iterator[_Pair], length: int, meter: FittedMarker | None
) -> Iterator[tuple[list[_Pair], slice, list[NoiseLevel]]]:
    """Blocks with a neighbour at either end, the part of each to check, and its frames' noise."""
    for block, core in _blocks(run, length, max(meter.reach[0], 1) if meter else 1):
        noise = [NoiseLevel()] * len(core)
        if meter:
            noise = meter.of_frames(
                [*zip(*(pair.reference for pair in block), strict=True)], core
            ).noise
        # A neighbour is not checked itself, so its limits do not matter.
        before, after = min(core.start, 1), min(len(block) - core.stop, 1)
        near = block[core.start - before : core.stop + after]
        yield near, slice(before, before + len(core)), noise[:before] + noise + noise[:after]


def _blocks(run: Iterator[_Pair], length: int, halo: int) -> Iterator[tuple[list[_Pair], range]]:
    """Overlapping blocks, each with its core: all but up to `halo` frames at either end."""
    block, start = list(islice(run, length + halo)), 0
    while start < len(block):
        stop = min(start + length, len(block))
        yield block, range(start, stop)
        start = min(stop, halo)
        block = block[stop - start :] + list(islice(run, length))


def _check(block: Sequence[_Pair], core: slice, rule: Rule) -> Verdict:
    verdicts = [
        judge(
            np.stack([pair.reference[plane] for pair in block]),
            np.stack([pair.result[plane] for pair in block]),
            rule,
            core=(core, slice(None), slice(None)),
            place=partial(_place, block[0], plane),
        )
        for plane in range(len(block[0].reference))
    ]
    return replace(
        sum(verdicts, Verdict()),
        not_leveled=_earliest_first([verdict.not_leveled for verdict in verdicts]),
        moved_too_far=_earliest_first([verdict.moved_too_far for verdict in verdicts]),
    )


def _earliest_first(of_planes: list[Violations]) -> Violations:
    found = [each for each in of_planes if each.first]
    return sum(sorted(found, key=lambda each: (each.first or {})["frame"]), Violations())


def _place(first: _Pair, plane: int, index: tuple[int, ...]) -> dict[str, Any]:
    frame, y, x = index
    layout = first.layout
    field, component = divmod(plane, len(layout.components))
    return {
        "plane": layout.components[component],
        "frame": first.number + frame,
        "y": y * layout.fields + field,
        "x": x,
    }
