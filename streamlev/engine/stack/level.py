"""Leveling a stack of any size, exactly, in a way that a later run can resume."""

import logging
import secrets
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace

import numpy as np

from streamlev.arrays import Array, Box, Readable
from streamlev.engine.halo.records import RecordedArray, Records
from streamlev.engine.halo.rounds import Ledger, deliver_rest, from_text, run_rounds, to_text
from streamlev.engine.halo.tasks import ChunkedLeveling, Sink, halo_of
from streamlev.engine.halo.volume import Volume
from streamlev.engine.runners.retry import with_retries
from streamlev.engine.runners.runner import Runner
from streamlev.engine.scratch.clear import clear
from streamlev.engine.stack.budget import (
    HALO,
    InputPlan,
    Reading,
    StackPlan,
    is_sequential,
    read_widths,
)
from streamlev.engine.stack.damage import damaged_boxes, damaged_chunks
from streamlev.engine.stack.input_copy import InputCopy
from streamlev.engine.stack.margins import WithMargins
from streamlev.grid import Grid
from streamlev.progress import Progress
from streamlev.storage.checksums import UNKNOWN
from streamlev.storage.locations import remove_tree
from streamlev.storage.workspace import Workspace

_NAME = "leveling"
_SAVE_EVERY_SECONDS = 0.2
# The ledger of a huge stack is slow to save, and gets at most this share of the driver's time.
_SAVING_SHARE = 0.05

_log = logging.getLogger(__name__)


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
        self._inputs: str = saved.get("inputs", "inputs")
        self._stored = {name: from_text(text, bool) for name, text in saved["stored"].items()}
        checksums = saved.get("checksums", {}).items()
        self._checksums = {name: from_text(text, np.uint32) for name, text in checksums}
        if "checksums" not in saved:
            _log.warning("release 0.3.0 kept no checksums of its work; verify the output")

    def start_afresh(self) -> None:
        self._workspace.save(_NAME, None)
        remove_tree(f"{self._workspace.location}/{_NAME}")
        # A new folder: tasks of an earlier run may still be storing chunks of another shape.
        self._layout = secrets.token_hex(4)
        self._forget_inputs()
        self.ledger = Ledger(len(self._grid))

    def forget_damaged(
        self, output_checksum: Callable[[Box], int], runner: Runner, progress: Progress
    ) -> None:
        """Before a resumed `run`: leave it every chunk that is no longer as it was stored."""
        damaged = damaged_chunks(self.ledger, self._records, output_checksum, runner, progress)
        if damaged:
            self.ledger.forget(damaged)
            _log.warning(
                "%d chunk(s) of the unfinished work are damaged; redoing them", len(damaged)
            )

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
        ledger = self.ledger
        volume = self._prepared_volume(runner, progress) if ledger.is_due.any() else self._volume
        leveling = ChunkedLeveling(volume, self._records, sink)
        self._follow(run_rounds(leveling, ledger, runner), progress)
        if self._stored:
            # What was stored of the inputs has served, and the output can use its room.
            served = f"{self._folder}/{self._inputs}"
            self._forget_inputs()
            self._save()
            clear(served, runner)
        if sink is not None:
            self._follow(deliver_rest(leveling, ledger, runner), progress)

    def _forget_inputs(self) -> None:
        """Should they be needed again, they get a folder that no late task is deleting."""
        self._inputs, self._stored, self._checksums = f"inputs-{secrets.token_hex(4)}", {}, {}

    def _prepared_volume(self, runner: Runner, progress: Progress) -> Volume:
        volume, plans = self._volume, self.plan.inputs
        reference = self._prepared("stack", volume.reference, plans[0], runner, progress)
        volume, marker = replace(volume, reference=reference), volume.marker
        if stored := marker.as_input(volume.repaired()):
            marker = marker.with_input(self._prepared("marker", stored, plans[1], runner, progress))
        is_slow = plans[0].reading != Reading.FROM_COPY or volume.rule.has_tolerance
        return replace(volume, marker=marker, is_slow_to_read=is_slow)

    def _prepared(
        self, name: str, array: Readable, plan: InputPlan, runner: Runner, progress: Progress
    ) -> Readable:
        """An input as tasks will read it, once whatever that needs is in scratch."""
        if plan.reading == Reading.IN_PLACE:
            return array
        folder, grid = f"{self._folder}/{self._inputs}/{name}", self._grid
        prepared: Readable
        kept: WithMargins | InputCopy
        if plan.reading == Reading.WITH_MARGINS:
            prepared = kept = WithMargins(
                array, grid, read_widths(grid.chunks, self._volume), folder
            )
        else:
            grid = Grid(array.shape, plan.batches)
            kept = InputCopy(array, grid, plan.tiles, folder)
            prepared = kept.array
        is_stored = self._stored.setdefault(name, np.zeros(len(grid), bool))
        checksums = self._checksums.setdefault(name, np.full(len(grid), UNKNOWN, np.uint32))
        if damaged := damaged_boxes(is_stored, checksums, kept.checksum, runner, progress):
            _log.warning("scratch's copy of the %s is damaged; reading that part again", name)
            is_stored[damaged] = False
        waiting = np.flatnonzero(~is_stored).tolist()
        if waiting and name == "marker" and plan.reading == Reading.FROM_COPY:
            # A user's function may give other values this time, which earlier chunks would not fit.
            self.ledger.forget(slice(None))
        results: Iterator[tuple[int, int]]
        if is_sequential(array):
            results = ((number, with_retries(kept.store, number)) for number in waiting)
        else:
            results = runner.map(kept.store, waiting)
        if waiting:
            self._follow(_tick_off(f"reading the {name}", results, is_stored, checksums), progress)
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
            "inputs": self._inputs,
            "stored": {name: to_text(is_stored) for name, is_stored in self._stored.items()},
            "checksums": {name: to_text(values) for name, values in self._checksums.items()},
            "ledger": self.ledger.checkpoint(),
        }
        self._workspace.save(_NAME, state)


def _tick_off(
    stage: str, results: Iterator[tuple[int, int]], is_done: Array, checksums: Array
) -> Iterator[tuple[str, int, int]]:
    before = int(is_done.sum())
    yield stage, before, len(is_done)
    for done, (number, checksum) in enumerate(results, before + 1):
        is_done[number], checksums[number] = True, checksum
        yield stage, done, len(is_done)
