"""The runner for a dask.distributed cluster."""

import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from distributed import KilledWorker

from streamlev.engine import on_worker
from streamlev.engine.connection import POLL_SECONDS, Connection, open_connection
from streamlev.errors import ClusterLostError, InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

# Enough that a worker has its next task at hand, and few enough that no graph grows with the data.
_TASKS_PER_WORKER = 3


class ClusterRunner:
    """A `Runner` on a cluster. Dask itself runs a lost worker's tasks again elsewhere."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._locations: tuple[str, ...] = ()
        self._open_groups: dict[str, dict[Future[Any], Any]] = {}

    @property
    def workers(self) -> int:
        return sum(worker["nthreads"] for worker in self._connection.workers())

    @property
    def threads_per_process(self) -> int:
        return int(max(worker["nthreads"] for worker in self._connection.workers()))

    @property
    def memory_limit(self) -> int | None:
        limits = [worker["memory_limit"] for worker in self._connection.workers()]
        return min(filter(None, limits), default=None)

    def check_sees(self, location: str) -> None:
        self._connection.workers()
        with self._connection.talking() as client:
            answers = client.run(on_worker.require_visible, location, on_error="return")
        for worker, answer in answers.items():
            if isinstance(answer, InputError):
                raise InputError(f"{worker}: {answer}")
            if isinstance(answer, ImportError):
                raise InputError(f"{worker}: {answer}; install streamlev on every worker")
        self._locations += (location,)

    def map(
        self, task: Callable[[Item], Result], items: Iterable[Item]
    ) -> Iterator[tuple[Item, Result]]:
        group = f"{on_worker.KEY_PREFIX}{_name(task)}-{uuid.uuid4().hex}"
        running: dict[Future[Result], Item] = {}
        self._open_groups[group] = running
        waiting = enumerate(items)
        try:
            while True:
                room = max(self.workers * _TASKS_PER_WORKER - len(running), 0)
                for number, item in islice(waiting, room):
                    running[self._submit((group, number), task, item)] = item
                if not running:
                    return
                yield from self._collect(running)
        finally:
            self._close_group(group)

    def close(self) -> None:
        """Stop the tasks of any `map` that was left unfinished."""
        for group in list(self._open_groups):
            self._close_group(group)

    def _submit(
        self, key: tuple[str, int], task: Callable[[Item], Result], item: Item
    ) -> Future[Result]:
        # `partial` keeps Dask from taking an item apart in search of keys and collections.
        call = partial(on_worker.run_task, task, item, on_worker.VERSION, self._locations)
        with self._connection.talking() as client:
            future: Future[Result] = client.get_executor(pure=False).submit(call, key=key)
        return future

    def _collect(self, running: dict[Future[Result], Item]) -> list[tuple[Item, Result]]:
        """Take out the finished tasks. Dask would run one again while its future is held."""
        done, _ = wait(running, POLL_SECONDS, FIRST_COMPLETED)
        self._connection.check()
        return [(running.pop(future), self._result(future)) for future in done]

    def _result(self, future: Future[Result]) -> Result:
        if future.cancelled():
            self._connection.lost("cancelled our tasks")
            self._connection.check()
        try:
            return future.result()
        except KilledWorker as error:
            raise ClusterLostError(
                "several workers died in one task, perhaps for want of memory; see their logs"
            ) from error

    def _close_group(self, group: str) -> None:
        """Cancel what has not started and wait for the rest.

        Even when all have finished, one may be running again because its worker died just then.
        """
        running = self._open_groups.pop(group, None)
        if running is None or self._connection.client.status != "running":
            return
        for future in running:
            future.cancel()
        if running:
            time.sleep(POLL_SECONDS)  # A task may still be on its way to a worker.
        running.clear()
        self._connection.wait_while(on_worker.holds_tasks, group)


def _name(task: object) -> str:
    """What the dashboard shows, and what the scheduler learns durations by."""
    function = task.func if isinstance(task, partial) else task
    return getattr(function, "__name__", type(function).__name__).strip("_<>").replace("_", "-")


@contextmanager
def connect(address: str) -> Iterator[ClusterRunner]:
    """A runner on the scheduler at `address`. None of its tasks is running when the block ends."""
    with open_connection(address) as connection:
        runner = ClusterRunner(connection)
        try:
            yield runner
        finally:
            runner.close()
