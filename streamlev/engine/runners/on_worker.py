"""What a cluster's workers run on a driver's behalf."""

import time
from collections.abc import Callable
from functools import lru_cache
from importlib.metadata import version
from typing import Any

from distributed import get_worker
from distributed.protocol.pickle import dumps

from streamlev.engine.runners.retry import with_retries
from streamlev.errors import InputError, StreamlevError
from streamlev.storage.fingerprint import code_digest
from streamlev.storage.locations import filesystem

VERSION = f"{version('streamlev')} ({code_digest()})"
KEY_PREFIX = "streamlev-"
TOPIC = "streamlev-results"

_ENDED = ("memory", "error", "released")


def run_batch(key: tuple[str, int], task: Callable[[Any], Any], items: list[Any]) -> None:
    """Send the driver the results, and the time that they took, as an event.

    Fetching them would cost two round trips, and 30 s of retries if this worker had just died.
    """
    began = time.perf_counter()
    results = [with_retries(task, item) for item in items]
    get_worker().log_event(TOPIC, (*key, dumps((time.perf_counter() - began, results))))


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
