"""Where tasks run: on threads here, or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing, contextmanager
from itertools import islice
from typing import Protocol, TypeVar

from streamlev.engine.memory import Workers, thread_count
from streamlev.engine.runners.retry import with_retries
from streamlev.settings.resources import Resources

Item = TypeVar("Item")
Result = TypeVar("Result")


class Runner(Workers, Protocol):
    """Runs tasks. A task returns no pixels. It may run twice, even after its job has ended."""

    @property
    def workers(self) -> int:
        """How many tasks run at once."""

    def map(
        self, task: Callable[[Item], Result], items: Iterable[Item]
    ) -> Iterator[tuple[Item, Result]]:
        """Yield each item with its result, in any order. Items are drawn a few at a time.

        A cluster runs several items in one task if their iterator can tell how many are left.
        """

    def check_sees(self, location: str) -> None:
        """Raise `InputError` unless every worker can reach the existing path or URL."""


class ThreadRunner:
    """A pool of threads, which calls to `map` from several threads share."""

    memory_limit = None

    def __init__(self, workers: int) -> None:
        self._pools: list[ThreadPoolExecutor] = []
        self.narrow(workers)

    def narrow(self, workers: int) -> None:
        """Run at most this many tasks at once from now on."""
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
        running: dict[Future[Result], Item] = {}
        try:
            while True:
                for item in islice(waiting, max(self.workers - len(running), 0)):
                    running[self._pools[-1].submit(with_retries, task, item)] = item
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        finally:
            for future in running:
                future.cancel()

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
