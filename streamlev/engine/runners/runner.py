"""Where Dask runs the tasks: on threads here, or on a cluster."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from typing import Protocol, TypeVar

import dask.threaded

from streamlev.engine.memory import thread_count
from streamlev.resources import Resources

Item = TypeVar("Item")
Result = TypeVar("Result")

# A graph holds this many tasks a worker, so its size does not grow with the volume.
_TASKS_PER_WORKER = 8


class Runner(Protocol):
    """Runs tasks. A task may run twice, and returns no pixels."""

    @property
    def workers(self) -> int:
        """How many tasks run at once."""

    @property
    def threads_per_process(self) -> int:
        """How many of those share one memory budget."""

    @property
    def memory_limit(self) -> int | None:
        """The bytes that a worker's process is allowed, if something else limits it."""

    def map(
        self, task: Callable[[Item], Result], items: Iterable[Item]
    ) -> Iterator[tuple[Item, Result]]:
        """Yield each item with its result, in any order. Items are drawn a few at a time.

        A cluster runs several items in one task if their iterator can tell how many are left.
        """

    def check_sees(self, location: str) -> None:
        """Raise `InputError` unless every worker can reach the existing path or URL."""


class ThreadRunner:
    """Dask's threaded scheduler. Graphs from several threads share its workers."""

    memory_limit = None

    def __init__(self, workers: int) -> None:
        self._pools: list[ThreadPoolExecutor] = []
        self.narrow(workers)

    def narrow(self, workers: int) -> None:
        self._pools.append(ThreadPoolExecutor(workers, thread_name_prefix="streamlev"))
        self.workers = self.threads_per_process = workers

    def close(self) -> None:
        """Wait for the running tasks, and start no more."""
        for pool in self._pools:
            pool.shutdown(cancel_futures=True)

    def map(
        self, task: Callable[[Item], Result], items: Iterable[Item]
    ) -> Iterator[tuple[Item, Result]]:
        waiting = iter(items)
        while batch := list(islice(waiting, self.workers * _TASKS_PER_WORKER)):
            # Dask starts with the last key; `partial` keeps it from searching an item for keys.
            graph = {("task", -n): (partial(task, item),) for n, item in enumerate(batch)}
            results = dask.threaded.get(graph, list(graph), pool=self._pools[-1])
            yield from zip(batch, results, strict=True)

    def check_sees(self, location: str) -> None:
        """Threads see what the driver sees."""


@contextmanager
def open_threads(workers: int) -> Iterator[Runner]:
    """Threads that have all stopped when the block ends, so scratch can then be removed."""
    with closing(ThreadRunner(workers)) as runner:
        yield runner


@contextmanager
def open_runner(resources: Resources) -> Iterator[Runner]:
    """The cluster that `resources` names, or else threads."""
    if resources.scheduler is None:
        with open_threads(thread_count(resources)) as runner:
            yield runner
    else:
        from streamlev.engine.runners.cluster import connect

        with connect(resources.scheduler) as runner:
            yield runner
