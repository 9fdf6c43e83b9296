"""Leveling a stack of any size, exactly: copy it to scratch, then run the halo rounds."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from streamlev.arrays import Readable
from streamlev.engine.halo.rounds import Ledger, run_rounds
from streamlev.engine.halo.tasks import ChunkedLeveling, Volume
from streamlev.engine.runners.runner import Runner
from streamlev.engine.scratch.disk import ScratchArray, remove
from streamlev.engine.scratch.workspace import Workspace, clear
from streamlev.engine.stack.budget import CopyPlan, StackPlan
from streamlev.errors import InputError
from streamlev.grid import Grid
from streamlev.morphology.leveling import Rule
from streamlev.morphology.markers.planned import LocalMarker
from streamlev.morphology.support.checks import cast_marker, find_nan
from streamlev.progress import Progress

_SAVE_EVERY_SECONDS = 0.2


@dataclass(frozen=True)
class Leveled:
    """The result, in scratch, and the work that it took."""

    array: Readable
    rounds: int
    solves: int
    resumed: bool


def level_stack(
    source: Readable,
    marker: LocalMarker | Readable,
    rule: Rule,
    plan: StackPlan,
    *,
    runner: Runner,
    workspace: Workspace,
    progress: Progress,
) -> Leveled:
    """Level `source` toward `marker`, going on from whatever `workspace` holds."""
    dtype = source.dtype.newbyteorder("=")
    stage = _Stage(workspace, "leveling", plan.chunks, plan.task_bytes, plan)
    grid = Grid(source.shape, stage.layout["chunks"])
    ledger = stage.ledger(len(grid))
    is_settled = not ledger.states.any()

    def copy(name: str, array: Readable, how: CopyPlan) -> ScratchArray:
        stage = _Stage(workspace, name, how.batches, how.task_bytes, plan, tiles=how.tiles)
        location = f"{workspace.location}/{name}"
        stored = ScratchArray(location, array.shape, stage.layout["tiles"], dtype, nested=True)
        if is_settled:
            return stored
        grid = Grid(array.shape, stage.layout["chunks"])
        ledger = stage.ledger(len(grid))
        waiting = ledger.waiting(Ledger.UNSTARTED)
        copied = runner.map(partial(_copy_batch, name, array, stored, grid), waiting.tolist())
        for done, due in stage.saving(ledger, _tick_off(copied, ledger, len(waiting))):
            progress(f"reading the {name}", done, due, "batches")
        return stored

    reference = copy("stack", source, plan.copies[0])
    if not isinstance(marker, LocalMarker):
        marker = copy("marker", marker, plan.copies[1])

    volume = Volume(reference, marker, rule)
    leveling = ChunkedLeveling(volume, grid, f"{workspace.location}/leveling")
    for done, due in stage.saving(ledger, run_rounds(leveling, ledger, runner)):
        progress(f"round {ledger.rounds}", done, due, "chunks")
    # The copies have served, and the output can use their room.
    for name in ("stack", "marker")[: len(plan.copies)]:
        workspace.save(name, None)
        clear(f"{workspace.location}/{name}", runner)
    return Leveled(leveling.result, ledger.rounds, ledger.solves, workspace.resumed)


def _copy_batch(name: str, source: Readable, stored: ScratchArray, grid: Grid, number: int) -> None:
    box = grid.box(number)
    values = source[box]
    if (found := find_nan(values)) is not None:
        place = tuple(side.start + index for side, index in zip(box, found, strict=True))
        raise InputError(f"the {name} holds NaN at {place}; NaN has no order, so replace it first")
    stored[box] = cast_marker(values, stored.dtype, f"the {name}")


def _tick_off(
    results: Iterator[tuple[int, None]], ledger: Ledger, left: int
) -> Iterator[tuple[int, int]]:
    total = len(ledger.states)
    yield total - left, total
    for done, (number, _) in enumerate(results, total - left + 1):
        ledger.states[number] = 0
        yield done, total


class _Stage:
    """One pass over the stack, saved as it goes.

    A resumed pass keeps its old layout, whatever the workers are now, unless it no longer fits.
    """

    def __init__(
        self,
        workspace: Workspace,
        name: str,
        chunks: tuple[int, ...],
        task_bytes: int,
        plan: StackPlan,
        tiles: tuple[int, ...] = (),
    ) -> None:
        self._workspace, self._name = workspace, name
        self._saved = workspace.load(name)
        if self._saved is None or self._saved["task_bytes"] > plan.task_limit:
            self._saved = {"chunks": chunks, "tiles": tiles, "task_bytes": task_bytes}
            workspace.save(name, None)
            remove(f"{workspace.location}/{name}")
        self.layout: dict[str, Any] = {key: tuple(self._saved[key]) for key in ("chunks", "tiles")}

    def ledger(self, chunks: int) -> Ledger:
        saved = self._saved.get("ledger")
        return Ledger.fresh(chunks) if saved is None else Ledger.from_json(saved)

    def saving(self, ledger: Ledger, steps: Iterator[tuple[int, int]]) -> Iterator[tuple[int, int]]:
        saved_at, saved_round = time.monotonic(), ledger.rounds
        for step in steps:
            # A round is saved before it begins, so no chunk changes without being on the ledger.
            if ledger.rounds != saved_round or time.monotonic() - saved_at > _SAVE_EVERY_SECONDS:
                self._save(ledger)
                saved_at, saved_round = time.monotonic(), ledger.rounds
            yield step
        self._save(ledger)

    def _save(self, ledger: Ledger) -> None:
        self._workspace.save(self._name, self._saved | {"ledger": ledger.to_json()})
