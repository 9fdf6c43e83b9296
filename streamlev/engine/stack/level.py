"""Leveling a stack of any size, exactly, in a way that a later run can resume."""

import secrets
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial

import numpy as np

from streamlev.arrays import Array, Readable
from streamlev.engine.halo.records import RecordedArray, Records
from streamlev.engine.halo.rounds import Ledger, deliver_rest, from_text, run_rounds, to_text
from streamlev.engine.halo.tasks import ChunkedLeveling, Sink, halo_of
from streamlev.engine.halo.volume import Volume
from streamlev.engine.runners.retry import with_retries
from streamlev.engine.runners.runner import Runner
from streamlev.engine.scratch.clear import clear
from streamlev.engine.scratch.disk import ScratchArray
from streamlev.engine.stack.budget import (
    HALO,
    InputPlan,
    Reading,
    StackPlan,
    is_sequential,
    read_widths,
)
from streamlev.engine.stack.margins import WithMargins
from streamlev.grid import Grid
from streamlev.morphology.markers.fitted import StoredMarker
from streamlev.progress import Progress
from streamlev.storage.locations import remove_tree
from streamlev.storage.workspace import Workspace

_NAME = "leveling"
_SAVE_EVERY_SECONDS = 0.2
# The ledger of a huge stack is slow to save, and gets at most this share of the driver's time.
_SAVING_SHARE = 0.05


class StackLeveling:
    """A stack's leveling, going on from whatever `workspace` holds.

    A resumed one keeps its old plan, whatever the workers are now, unless a task would then need
    more than `task_limit`.
    """

    def __init__(
        self, volume: Volume, plan: StackPlan, workspace: Workspace, task_limit: float
    ) -> None:
        self._volume, self._workspace = volume, workspace
        saved = workspace.load(_NAME)
        if saved is None or saved["plan"]["task_bytes"] > task_limit:
            self.plan = plan
            self.start_afresh()
            return
        self.plan = StackPlan.from_json(saved["plan"])
        self.ledger = Ledger.from_checkpoint(saved["ledger"])
        self._layout: str = saved["layout"]
        self._stored = {name: from_text(text, bool) for name, text in saved["stored"].items()}

    def start_afresh(self) -> None:
        self._workspace.save(_NAME, None)
        remove_tree(f"{self._workspace.location}/{_NAME}")
        # A new folder: tasks of an earlier run may still be storing chunks of another shape.
        self._layout, self._stored = secrets.token_hex(4), {}
        self.ledger = Ledger(len(self._grid))

    @property
    def result(self) -> Readable:
        """It can be read after a `run` without a sink."""
        return RecordedArray(self._records, self.ledger.versions)

    @property
    def _grid(self) -> Grid:
        return Grid(self._volume.reference.shape, self.plan.chunks)

    @property
    def _folder(self) -> str:
        return f"{self._workspace.location}/{_NAME}/{self._layout}"

    @property
    def _records(self) -> Records:
        halo = halo_of(self.plan.chunks, self._volume.rule.axes, HALO)
        return Records(f"{self._folder}/records", self._grid, halo, self._volume.reference.dtype)

    def run(self, runner: Runner, progress: Progress, sink: Sink | None = None) -> None:
        """Level every chunk, and send it to `sink`."""
        volume, plans, ledger = self._volume, self.plan.inputs, self.ledger
        reference = self._prepared("stack", volume.reference, plans[0], runner, progress)
        marker = volume.marker
        if stored := marker.as_input(reference):
            marker = StoredMarker(self._prepared("marker", stored, plans[1], runner, progress))
        is_slow = plans[0].reading != Reading.FROM_COPY
        volume = Volume(reference, marker, volume.rule, is_slow_to_read=is_slow)
        leveling = ChunkedLeveling(volume, self._records, sink)
        self._follow(run_rounds(leveling, ledger, runner), progress)
        if self._stored:
            # What was stored of the inputs has served, and the output can use its room.
            clear(f"{self._folder}/inputs", runner)
        if sink is not None:
            self._follow(deliver_rest(leveling, ledger, runner), progress)

    def _prepared(
        self, name: str, array: Readable, plan: InputPlan, runner: Runner, progress: Progress
    ) -> Readable:
        """An input as tasks will read it, once whatever that needs is in scratch."""
        if plan.reading == Reading.IN_PLACE:
            return array
        folder, grid = f"{self._folder}/inputs/{name}", self._grid
        prepared: Readable
        store: Callable[[int], None]
        if plan.reading == Reading.WITH_MARGINS:
            widths = read_widths(grid.chunks, self._volume)
            prepared = WithMargins(array, grid, widths, folder)
            store = prepared.store_margins
        else:
            grid = Grid(array.shape, plan.batches)
            prepared = ScratchArray(folder, array.shape, plan.tiles, array.dtype, nested=True)
            store = partial(_copy_input, array, prepared, grid)
        is_stored = self._stored.setdefault(name, np.zeros(len(grid), bool))
        waiting = np.flatnonzero(~is_stored).tolist()
        results: Iterator[tuple[int, None]]
        if is_sequential(array):
            results = ((number, with_retries(store, number)) for number in waiting)
        else:
            results = runner.map(store, waiting)
        if waiting:
            self._follow(_tick_off(f"reading the {name}", results, is_stored), progress)
        return prepared

    def _follow(self, steps: Iterator[tuple[str, int, int]], progress: Progress) -> None:
        """Run through `steps`, saving the state now and then, and as each stage ends."""
        save_at = time.monotonic() + _SAVE_EVERY_SECONDS
        for stage, done, total in steps:
            if (began := time.monotonic()) >= save_at or done == total:
                self._save()
                took = time.monotonic() - began
                save_at = began + max(_SAVE_EVERY_SECONDS, took / _SAVING_SHARE)
            progress(stage, done, total, "chunks")

    def _save(self) -> None:
        state = {
            "plan": asdict(self.plan),
            "layout": self._layout,
            "stored": {name: to_text(is_stored) for name, is_stored in self._stored.items()},
            "ledger": self.ledger.checkpoint(),
        }
        self._workspace.save(_NAME, state)


def _copy_input(source: Readable, copy: ScratchArray, grid: Grid, number: int) -> None:
    box = grid.box(number)
    copy[box] = source[box]


def _tick_off(
    stage: str, results: Iterator[tuple[int, None]], is_done: Array
) -> Iterator[tuple[str, int, int]]:
    before = int(is_done.sum())
    yield stage, before, len(is_done)
    for done, (number, _) in enumerate(results, before + 1):
        is_done[number] = True
        yield stage, done, len(is_done)
