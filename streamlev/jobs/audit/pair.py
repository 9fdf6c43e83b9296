"""A raw stack and a result, opened, checked against each other, and scored a box at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from streamlev.arrays import Array, Box, Readable, Shape, extent
from streamlev.denoising.audit.alignment import misalignment
from streamlev.denoising.audit.scale import Units, fit_units
from streamlev.denoising.audit.scores import PLANE_BYTES, WORKING_BYTES, Scored, Scorer, sample_of
from streamlev.engine.memory import cheapest_box, decoding_bytes, with_halo
from streamlev.errors import InputError
from streamlev.grid import grow, within
from streamlev.jobs.stack.inputs import aligned, describe, describe_place
from streamlev.jobs.stack.job import StackJob
from streamlev.jobs.stack.masks import reference_of
from streamlev.jobs.stack.own_marker import middle_of
from streamlev.jobs.verify.provenance import Provenance
from streamlev.media.stack import Stack
from streamlev.media.stack.formats.medical.real_values import stored_like
from streamlev.morphology.support.checks import first_true
from streamlev.settings.recipe import Recipe
from streamlev.settings.stack_options import StackOptions

_MOST_VOXELS, _LEAST_VOXELS = 1 << 24, 1 << 18
"""In a box with its halo."""
_SCORING_COST = 3
"""Scoring a voxel takes about this many times as long as decoding it."""


@dataclass(frozen=True)
class AuditedPair:
    """It reads as the array of scores."""

    stacks: tuple[Stack, Stack]
    """The raw data and the result, with the same axes."""
    scorer: Scorer
    units: tuple[Units, ...]
    """For each channel."""
    chunks: Shape = ()
    dtype: np.dtype[Any] = np.dtype(np.float32)  # noqa: RUF009 (it is immutable)

    @classmethod
    def of(cls, raw: Stack, stored: Stack, options: StackOptions) -> Self:
        if not options.axes and (made := Provenance.of(stored)):
            raw = made.labelled(raw, stored)
        if (result := aligned(stored_like(stored, raw), raw)) is None:
            is_turned = sorted(raw.array.shape) == sorted(stored.array.shape)
            raise InputError(
                f"{stored.name} is {describe(stored)}, and {raw.name} is {describe(raw)}; "
                + (
                    "it looks transposed, so turn it back"
                    if is_turned
                    else "they must have one shape"
                )
            )
        job = StackJob.of(raw, options, Recipe(preset="denoise"))
        arrays, axes = (reference_of(raw), reference_of(result)), job.leveled_axes
        scorer = Scorer.of(arrays[0], axes, job.noise)
        if not any(scorer.yardsticks):
            raise InputError(
                f"{raw.name} has no noise to measure, so nothing says which differences matter; it"
                " is clean, blank or tiny. Give the raw data first, and the result second"
            )
        units = []
        for index, yardstick in zip(np.ndindex(scorer.channels), scorer.yardsticks, strict=True):
            samples = [sample_of(array, axes, scorer.channels, index) for array in arrays]
            deviation = yardstick.model.deviation if yardstick else math.inf
            units.append(fit_units(samples[0], samples[1], deviation))
        pair = cls((raw, result), scorer, tuple(units))
        pair._require_alignment()
        return pair

    @property
    def shape(self) -> Shape:
        return self.scorer.shape

    @property
    def arrays(self) -> list[Readable]:
        return [reference_of(stack) for stack in self.stacks]

    @property
    def computing_bytes(self) -> int:
        """The most that scoring one of `chunks` takes."""
        scorer, arrays = self.scorer, self.arrays
        block = with_halo(self.chunks, scorer.reach, self.shape)
        reach = scorer.on_axes(tuple(np.max([t.reach for t in scorer.tapers], axis=0)), 0)
        padded = [
            min(block[a], self.chunks[a] + 2 * reach[a])
            + reach[a] * (block[a] == self.shape[a]) * 2
            for a in scorer.order
        ]
        reading = (sum(array.dtype.itemsize for array in arrays) + 8) * math.prod(block)
        plane = PLANE_BYTES * math.prod(block[axis] for axis in scorer.order[-2:])
        scoring = WORKING_BYTES * math.prod(padded) + plane
        return int(max(map(decoding_bytes, arrays)) + reading + scoring)

    def within_budget(self, budget: int, workers: int) -> Self:
        """With the largest chunks that fit, or else the least that are worth a task."""
        ones, halo = (1,) * len(self.shape), self.scorer.reach
        chunkings = [array.chunks for array in self.arrays] + [ones] * _SCORING_COST
        # A chunk must not shrink to much less than its halo.
        least = max(
            math.prod(with_halo(tuple(max(n, 1) for n in halo), halo, self.shape)), _LEAST_VOXELS
        )
        most = min(1.5 * math.prod(self.shape) / workers, _MOST_VOXELS)
        while True:
            limit = max(most, least)
            chunks = cheapest_box(self.shape, chunkings, unit=ones, halo=halo, most_samples=limit)
            if (pair := replace(self, chunks=chunks)).computing_bytes <= budget or most <= least:
                return pair
            most /= 1.25

    def scored(self, core: Box) -> Iterator[tuple[Box, Scored]]:
        """Each volume of `core`."""
        scorer, box = self.scorer, grow(core, self.scorer.reach, self.shape)
        raw, result = self._read(box)
        for (part, channel), (wide, _) in zip(
            scorer.volumes(core), scorer.volumes(box), strict=True
        ):
            at = within(wide, box)
            fitted = self.units[channel].applied(result[at])
            yield part, scorer.score(raw[at], fitted, wide, part, channel)

    def __getitem__(self, box: Box, /) -> Array:
        scores = np.empty(extent(box), self.dtype)
        for part, scored in self.scored(box) if scores.size else ():
            self.scorer.as_volume(scores[within(part, box)])[...] = scored.scores
        return scores

    def views(self, box: Box) -> tuple[Array, Array, Array]:
        """The raw data, the result in its units, and the scores, for a box of one channel."""
        [(_, channel)], (raw, result) = self.scorer.volumes(box), self._read(box)
        return raw, self.units[channel].applied(result), self[box]

    def _read(self, box: Box) -> tuple[Array, Array]:
        raw, result = (array[box] for array in self.arrays)
        if result.dtype.kind == "f" and (lost := ~np.isfinite(result) & np.isfinite(raw)).any():
            source, made = self.stacks
            raise InputError(
                f"{made.name} holds NaN, infinity or no sample at"
                f" {describe_place(source.axes, box, first_true(lost))}, where {source.name} has"
                " one; fill it in, or mask it in both"
            )
        return raw, result

    def _require_alignment(self) -> None:
        scorer, (source, made) = self.scorer, self.stacks
        channel = next(n for n, each in enumerate(scorer.yardsticks) if each)
        raw, result = map(scorer.as_volume, self._read(middle_of(scorer, channel)))
        letters = "".join(source.axes[axis] for axis in scorer.order).rjust(3)
        if move := misalignment(raw, result, letters):
            raise InputError(
                f"the result, {made.name}, is {move} against the raw data; undo that first"
            )
