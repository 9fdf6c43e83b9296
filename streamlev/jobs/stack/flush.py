"""Sending an output to the disk while it is written, so that the final flush has little to do."""

import os
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path

from streamlev.media.locations import is_url

_LEAST_PAUSE_SECONDS = 0.05
# A large store is slow to look through, and is given at most this share of the time.
_DUTY = 0.2
_FLUSHES_AT_ONCE = 8
_FILES_A_ROUND = 64


@contextmanager
def flushing_early(location: str) -> Iterator[None]:
    """Flush the files at `location` as they change, until the block ends. It may miss some."""
    # Windows cannot rename a file that is open.
    if is_url(location) or os.name != "posix":
        yield
        return
    stop = threading.Event()
    with ThreadPoolExecutor(1, thread_name_prefix="streamlev-flush") as pool:
        watcher = pool.submit(_watch, Path(location), stop)
        try:
            yield
        finally:
            stop.set()
    # The system reports a failed write once, so the final flush would not hear of it.
    watcher.result()


def _watch(output: Path, stop: threading.Event) -> None:
    since, pause = 0.0, _LEAST_PAUSE_SECONDS
    while not stop.wait(pause):
        began = time.time()
        files = takewhile(lambda _: not stop.is_set(), _files(output))
        fresh = [file for file in files if _modified(file) >= since]
        since, pause = began, max((time.time() - began) / _DUTY, _LEAST_PAUSE_SECONDS)
        with ThreadPoolExecutor(_FLUSHES_AT_ONCE) as pool:
            while fresh and not stop.is_set():
                list(pool.map(_flush, fresh[-_FILES_A_ROUND:]))
                del fresh[-_FILES_A_ROUND:]


def _flush(file: Path) -> None:
    with suppress(FileNotFoundError), file.open("rb") as opened:
        os.fsync(opened.fileno())


def _files(output: Path) -> Iterator[Path]:
    if output.is_file():
        yield output
    for folder, _, names in os.walk(output):
        yield from (Path(folder, name) for name in names)


def _modified(file: Path) -> float:
    """A writer may rename its file at any moment."""
    try:
        return file.stat().st_mtime
    except FileNotFoundError:
        return -1
