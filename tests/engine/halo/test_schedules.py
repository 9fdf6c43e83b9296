"""Tasks repeated, delayed and reordered at random, in jobs that are killed, damaged and resumed.

STREAMLEV_SCHEDULES=10000 runs that many.
"""

import os
import shutil
from contextlib import suppress
from functools import partial

import numpy as np
import pytest

from streamlev import Resources, StreamlevError
from streamlev.engine.halo.volume import Volume
from streamlev.engine.stack import level
from streamlev.engine.stack.budget import plan_stack
from streamlev.grid import Grid
from streamlev.morphology.leveling import Rule
from streamlev.morphology.markers.fitted import StoredMarker
from streamlev.progress import silent
from streamlev.storage.workspace import Workspace
from tests.support.leveling_cases import Stored, random_pair
from tests.support.oracle import plain_level

SCHEDULES = int(os.environ.get("STREAMLEV_SCHEDULES", 60))
EVENTS = ["draw"] * 30 + ["run"] * 18 + ["accept"] * 45 + ["late"] * 6 + ["kill"]


class KilledError(Exception):
    pass


class UnrulyRunner:
    """Does all that a cluster may: any task that was ever handed out can run at any later time."""

    workers = threads_per_process = 1
    memory_limit = None

    def __init__(self, rng):
        self.rng, self.handed_out, self.kills_left = rng, [], rng.integers(3)

    def map(self, task, items):
        waiting, running, answers = iter(items), {}, {}
        is_drained = False
        while not is_drained or running:
            event = self.pick(EVENTS)
            if event == "draw" and not (is_drained := (item := next(waiting, self)) is self):
                running[len(self.handed_out)] = item
                self.handed_out.append(partial(task, item))
            elif event == "run" and running:
                # This may replace an answer: the worker that gave it was lost.
                key = self.pick(running)
                answers[key] = self.handed_out[key]()
            elif event == "accept" and answers:
                key = self.pick(answers)
                yield running.pop(key), answers.pop(key)
            elif event == "late":
                self.run_late()
            elif event == "kill" and self.kills_left:
                self.kills_left -= 1
                raise KilledError

    def pick(self, keys):
        return list(keys)[self.rng.integers(len(keys))]

    def run_late(self):
        """Nobody hears a late task's answer, or its complaint that a record is gone."""
        if self.handed_out:
            with suppress(StreamlevError):
                self.pick(self.handed_out)()


def run_schedule(seed, folder, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(level, "_SAVE_EVERY_SECONDS", rng.choice([0, 1e9]))
    monkeypatch.setattr(level, "_SAVING_SHARE", 1e9)
    counts = [(4,), (2, 2), (2, 3), (1, 2, 2), (2, 2, 2)][
        rng.choice(5, p=[0.3, 0.3, 0.2, 0.15, 0.05])
    ]
    chunks = tuple(rng.integers(1, 10, len(counts)).tolist())
    shape = tuple(
        n * side - int(rng.integers(side)) for n, side in zip(counts, chunks, strict=True)
    )
    reference, marker = random_pair(rng, shape, "uint8")
    connectivity, slope = int(rng.integers(1, 4)), int(rng.choice([0, 0, 1, 5]))
    expected = plain_level(reference, marker, connectivity, slope)
    # Inputs that are read in place, with margins, and from a copy.
    units = [(1,) * len(shape), chunks, shape][rng.choice(3, p=[0.5, 0.4, 0.1])]
    rule = Rule(tuple(range(len(shape))), connectivity, slope)
    volume = Volume(Stored(reference, units), StoredMarker(Stored(marker, (1,) * len(shape))), rule)
    runner, is_written = UnrulyRunner(rng), np.zeros(shape, bool)
    plan = plan_stack(volume, Resources(chunks=chunks), runner)

    def write(box, values):
        # A write of final values alone cannot harm, however long it stalls.
        assert np.array_equal(values, expected[box]), f"seed {seed}"
        is_written[box] = True

    grid = Grid(shape, plan.chunks)
    sink = write if rng.random() < 0.8 else None
    while True:
        leveling = level.StackLeveling(volume, plan, Workspace(str(folder)), task_limit=np.inf)
        for damaged in np.flatnonzero(rng.random(len(grid)) < rng.choice([0, 0.3])):
            leveling.ledger.forget([damaged])
            is_written[grid.box(damaged)] = False
        with suppress(KilledError):
            leveling.run(runner, silent, sink)
            break
    runner.run_late()
    if sink is None:
        assert np.array_equal(leveling.result[tuple(map(slice, [0] * len(shape), shape))], expected)
    else:
        assert is_written.all(), f"seed {seed}"


@pytest.mark.parametrize("first", range(0, SCHEDULES, 20))
def test_any_schedule_ends_at_the_whole_array_result(first, tmp_path, monkeypatch):
    for seed in range(first, first + 20):
        (folder := tmp_path / str(seed)).mkdir()
        run_schedule(seed, folder, monkeypatch)
        shutil.rmtree(folder)
