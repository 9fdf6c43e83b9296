"""Finding the work of a stopped run that is no longer as it was stored."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from streamlev.arrays import Array, Box
from streamlev.engine.halo.records import Records
from streamlev.engine.halo.rounds import Ledger
from streamlev.engine.runners.runner import Runner
from streamlev.progress import Progress
from streamlev.storage.checksums import is_intact

_STAGE = "checking earlier work"


class _Chunk(NamedTuple):
    """What the ledger says of a chunk."""

    number: int
    version: int
    record_checksum: int
    is_written: bool
    output_checksum: int


def damaged_chunks(
    ledger: Ledger,
    records: Records,
    output_checksum: Callable[[Box], int],
    runner: Runner,
    progress: Progress,
) -> list[int]:
    """The chunks whose record, or whose box of the output, fails its checksum."""
    columns = (ledger.versions, ledger.record_checksums, ledger.is_written, ledger.output_checksums)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    chunks = [_Chunk(number, *row) for number, row in enumerate(rows)]
    check = partial(_is_chunk_intact, records, output_checksum)
    return _failing(runner.map(check, chunks), len(chunks), progress)


def damaged_boxes(
    is_stored: Array,
    checksums: Array,
    checksum_now: Callable[[int], int],
    runner: Runner,
    progress: Progress,
) -> list[int]:
    """The stored boxes of an input that fail their checksums."""
    boxes = [(number, int(checksums[number])) for number in np.flatnonzero(is_stored).tolist()]
    return _failing(runner.map(partial(_is_box_intact, checksum_now), boxes), len(boxes), progress)


def _is_chunk_intact(
    records: Records, output_checksum: Callable[[Box], int], chunk: _Chunk
) -> bool:
    # It only saves a second read of the input, so it is not worth a checksum.
    records.forget_reference(chunk.number)
    record = partial(records.checksum, chunk.number, chunk.version)
    if chunk.version and not is_intact(record, chunk.record_checksum):
        return False
    output = partial(output_checksum, records.grid.box(chunk.number))
    return not chunk.is_written or is_intact(output, chunk.output_checksum)


def _is_box_intact(checksum_now: Callable[[int], int], box: tuple[int, int]) -> bool:
    number, expected = box
    return is_intact(partial(checksum_now, number), expected)


def _failing(
    results: Iterable[tuple[tuple[int, ...], bool]], total: int, progress: Progress
) -> list[int]:
    failing = []
    for done, ((number, *_), is_good) in enumerate(results, 1):
        if not is_good:
            failing.append(number)
        progress(_STAGE, done, total, "chunks")
    return failing
