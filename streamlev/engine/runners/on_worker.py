"""What a cluster's workers run on a driver's behalf."""

import hashlib
import time
from collections.abc import Callable
from functools import lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from streamlev.engine.runners.retry import with_retries
from streamlev.errors import InputError, StreamlevError
from streamlev.storage.locations import filesystem

# Two installs from git can share a version number, so the source code is compared too.
_MODULES = sorted(Path(__file__).parents[2].rglob("*.py"))
_CODE = hashlib.sha256(b"".join(map(Path.read_bytes, _MODULES))).hexdigest()[:16]
VERSION = f"{version('streamlev')} ({_CODE})"
KEY_PREFIX = "streamlev-"

_ENDED = ("memory", "error", "released")


def run_items(task: Callable[[Any], Any], items: list[Any]) -> tuple[float, list[Any]]:
    """The seconds that the items took, and their results."""
    began = time.perf_counter()
    results = [with_retries(task, item) for item in items]
    return time.perf_counter() - began, results


def run_task(
    task: Callable[[Any], Any], item: Any, drivers_version: str, locations: tuple[str, ...]
) -> Any:
    """Run one task. A worker that joined late has missed the checks at the start."""
    if drivers_version != VERSION:
        raise StreamlevError(
            f"a worker has streamlev {VERSION}, not {drivers_version}; install the same everywhere"
        )
    for location in locations:
        require_visible(location)
    return task(item)


@lru_cache(maxsize=256)
def require_visible(location: str) -> None:
    """Refuse a location that this worker cannot see, or it would write to a disk of its own."""
    try:
        filesystem(location).info(location)
    except InputError:
        raise
    except Exception as error:  # Each store has errors of its own, as for missing credentials.
        cause = "" if isinstance(error, FileNotFoundError) else f" ({error})"
        raise InputError(
            f"a worker cannot see {location}{cause};"
            " keep the input, the output and --scratch on storage that all workers share"
        ) from None


def holds_tasks(group: str, dask_worker: Any) -> bool:
    """Whether a task of `group` may yet run here. A cancelled one stays until its thread ends."""
    tasks = dask_worker.state.tasks.values()
    return any(task.state not in _ENDED and group in str(task.key) for task in tasks)


def runs_cancelled_tasks(dask_worker: Any) -> bool:
    running = dask_worker.state.executing
    return any(task.state == "cancelled" and KEY_PREFIX in str(task.key) for task in running)
