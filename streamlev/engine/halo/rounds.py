"""The driver's side: visit chunks, round after round, until none would move another."""

import base64
import zlib
from collections import deque
from collections.abc import Iterator
from operator import length_hint
from typing import Any, Self

import numpy as np

from streamlev.arrays import Array
from streamlev.engine.halo.tasks import ChunkedLeveling, Visit, VisitResult
from streamlev.engine.runners.runner import Runner
from streamlev.storage.checksums import UNKNOWN, Written


class Ledger:
    """Each chunk's accepted record, and the work left. A job can resume from any checkpoint."""

    def __init__(self, chunks: int) -> None:
        self.versions = np.zeros(chunks, np.uint64)
        self.is_due = np.ones(chunks, bool)
        self.is_written = np.zeros(chunks, bool)
        self.record_checksums, self.output_checksums = np.full((2, chunks), UNKNOWN, np.uint32)
        self.measured: dict[int, Any] = {}
        self.spikes, self.mended = np.zeros((2, chunks), np.uint32)
        self.rounds = self.solves = 0
        # A replaced record is deleted once no running visit and no checkpoint names it. The count
        # of solves is the clock by which that is told.
        self._running_since: dict[int, int] = {}
        self._replaced: deque[tuple[int, tuple[int, int]]] = deque()
        self._checkpoint_at = 0

    def hand_out(self, number: int, neighbours: list[int]) -> Visit:
        """The visit sees every record accepted so far, so only later ones wake the chunk again."""
        self.is_due[number] = False
        self._running_since[number] = self.solves
        unused_until = min(self._checkpoint_at, next(iter(self._running_since.values())))
        obsolete = []
        while self._replaced and self._replaced[0][0] <= unused_until:
            obsolete.append(self._replaced.popleft()[1])
        numbers = [number, *neighbours]
        versions = zip(numbers, self.versions[numbers].tolist(), strict=True)
        return Visit(number, {n: version for n, version in versions if version}, obsolete)

    def accept(self, number: int, result: VisitResult | None) -> None:
        del self._running_since[number]
        if result is None:
            return
        self.solves += 1
        if old := int(self.versions[number]):
            self._replaced.append((self.solves, (number, old)))
        else:
            self.spikes[number], self.mended[number] = result.spikes, result.mended
        self.versions[number], self.record_checksums[number] = result.version, result.checksum
        self.is_due[result.woken] = ~self.is_written[result.woken]
        if result.written:
            self.mark_written(number, result.written)

    def mark_written(self, number: int, written: Written) -> None:
        self.is_written[number], self.is_due[number] = True, False
        self.output_checksums[number] = written.checksum
        if written.measured is not None:
            self.measured[number] = written.measured

    def forget(self, chunks: list[int] | slice) -> None:
        """Level chunks again from the marker. What their neighbours took from them still holds."""
        self.versions[chunks], self.is_written[chunks], self.is_due[chunks] = 0, False, True

    def checkpoint(self) -> dict[str, Any]:
        """The ledger as JSON. The caller must store it before handing out another visit."""
        self._checkpoint_at = self.solves
        is_due = self.is_due.copy()
        is_due[list(self._running_since)] = True
        return {
            "versions": to_text(self.versions),
            "is_due": to_text(is_due),
            "is_written": to_text(self.is_written),
            "checksums": to_text(np.stack([self.record_checksums, self.output_checksums])),
            "measured": list(self.measured.items()),
            "spikes": to_text(self.spikes),
            "mended": to_text(self.mended),
            "rounds": self.rounds,
            "solves": self.solves,
        }

    @classmethod
    def from_checkpoint(cls, saved: dict[str, Any]) -> Self:
        ledger = cls(len(versions := from_text(saved["versions"], np.uint64)))
        ledger.versions = versions
        if "checksums" in saved:
            both = from_text(saved["checksums"], np.uint32).reshape(2, -1)
            ledger.record_checksums, ledger.output_checksums = both
        if "spikes" in saved:
            ledger.spikes = from_text(saved["spikes"], np.uint32)
        if "mended" in saved:
            ledger.mended = from_text(saved["mended"], np.uint32)
        ledger.is_due = from_text(saved["is_due"], bool)
        ledger.is_written = from_text(saved["is_written"], bool)
        ledger.measured = dict(saved["measured"])
        ledger.rounds, ledger.solves = saved["rounds"], saved["solves"]
        return ledger


def to_text(values: Array) -> str:
    return base64.b64encode(zlib.compress(values.tobytes(), 1)).decode()


def from_text(text: str, dtype: type) -> Array:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), dtype).copy()


def run_rounds(
    leveling: ChunkedLeveling, ledger: Ledger, runner: Runner
) -> Iterator[tuple[str, int, int]]:
    """Visit chunks until none is due. After each, yields the stage, and chunks done and in all."""
    chunks = len(leveling.grid)
    while ledger.is_due.any():
        # Every chunk has its first visit before any has a second, even in a resumed job.
        is_new = (ledger.versions == 0) & ~ledger.is_written
        due = np.flatnonzero(is_new if is_new.any() else ledger.is_due).tolist()
        ledger.rounds = 1 if is_new.any() else ledger.rounds + 1
        stage, total = f"round {ledger.rounds}", chunks if is_new.any() else len(due)
        yield stage, total - len(due), total
        # A visit sees the records accepted earlier in its round, so values run far both ways.
        visits = _Visits(due if ledger.rounds % 2 else due[::-1], leveling, ledger)
        results = runner.map(leveling.level_chunk, visits)
        for done, (visit, result) in enumerate(results, total - len(due) + 1):
            ledger.accept(visit.number, result)
            yield stage, done, total


def deliver_rest(
    leveling: ChunkedLeveling, ledger: Ledger, runner: Runner
) -> Iterator[tuple[str, int, int]]:
    """After the rounds, send the sink every chunk that its visits did not. Yields as they do."""
    chunks, held = len(leveling.grid), np.flatnonzero(~ledger.is_written)
    yield "writing", chunks - len(held), chunks
    records = list(zip(held.tolist(), ledger.versions[held].tolist(), strict=True))
    delivered = runner.map(leveling.write_chunk, records)
    for done, ((number, _), written) in enumerate(delivered, chunks - len(held) + 1):
        ledger.mark_written(number, written)
        yield "writing", done, chunks


class _Visits(Iterator[Visit]):
    """Makes each visit at the moment that the runner takes it, and says how many are left."""

    def __init__(self, numbers: list[int], leveling: ChunkedLeveling, ledger: Ledger) -> None:
        self._numbers, self._leveling, self._ledger = iter(numbers), leveling, ledger

    def __next__(self) -> Visit:
        number = next(self._numbers)
        return self._ledger.hand_out(number, self._leveling.neighbours(number))

    def __length_hint__(self) -> int:
        return length_hint(self._numbers)
