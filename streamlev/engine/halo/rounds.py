"""Halo rounds: run chunk tasks until no chunk would move another."""

import base64
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from operator import length_hint
from typing import Any, Self

import numpy as np

from streamlev.arrays import Array
from streamlev.engine.halo.tasks import ChunkedLeveling
from streamlev.engine.runners.runner import Runner


@dataclass
class Ledger:
    """The work left, at one byte a chunk. It is safe to resume from at any moment."""

    states: Array
    rounds: int = 1
    solves: int = 0

    UNSTARTED = 1
    WOKEN = 2
    RUNNING = 4

    @classmethod
    def fresh(cls, chunks: int) -> Self:
        return cls(np.full(chunks, cls.UNSTARTED, np.uint8))

    def waiting(self, state: int) -> Array:
        return np.flatnonzero(self.states & state)

    def to_json(self) -> dict[str, Any]:
        packed = base64.b64encode(zlib.compress(self.states.tobytes(), 1)).decode()
        return {"states": packed, "rounds": self.rounds, "solves": self.solves}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        states = np.frombuffer(zlib.decompress(base64.b64decode(saved["states"])), np.uint8).copy()
        states[states & cls.RUNNING > 0] = cls.WOKEN
        return cls(states, saved["rounds"], saved["solves"])


def run_rounds(
    leveling: ChunkedLeveling, ledger: Ledger, runner: Runner
) -> Iterator[tuple[int, int]]:
    """Finish the leveling. After each task, yields the chunks done and due in this round."""
    unstarted = ledger.waiting(Ledger.UNSTARTED)
    total = len(ledger.states)
    results = runner.map(leveling.start, unstarted.tolist())
    yield from _record(results, Ledger.UNSTARTED, ledger, total - len(unstarted), total)
    while len(woken := ledger.waiting(Ledger.WOKEN)):
        ledger.rounds += 1
        # A task sees the borders written earlier in its round, so values run far both ways.
        order = woken if ledger.rounds % 2 else woken[::-1]
        results = runner.map(leveling.resettle, _HandOut(order, ledger))
        yield from _record(results, Ledger.RUNNING, ledger, 0, len(woken))


class _HandOut(Iterator[int]):
    """A chunk will see every border stored before it is handed out, so those need not wake it."""

    def __init__(self, numbers: Array, ledger: Ledger) -> None:
        self._numbers: Iterator[int] = iter(numbers.tolist())
        self._ledger = ledger

    def __next__(self) -> int:
        number = next(self._numbers)
        self._ledger.states[number] = Ledger.RUNNING
        return number

    def __length_hint__(self) -> int:
        return length_hint(self._numbers)


def _record(
    results: Iterator[tuple[int, list[int]]], finished: int, ledger: Ledger, done: int, due: int
) -> Iterator[tuple[int, int]]:
    if done < due:
        yield done, due
    for number, neighbours in results:
        ledger.states[neighbours] |= Ledger.WOKEN
        ledger.states[number] ^= finished
        ledger.solves += 1
        done += 1
        yield done, due
