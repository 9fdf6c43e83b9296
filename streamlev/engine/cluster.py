"""The runner for a dask.distributed cluster."""

import pickle
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count, islice
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

from distributed import Future, KilledWorker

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
        self._open_groups: set[_Group[Any, Any]] = set()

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
        group = _Group(self._connection, task, self._locations)
        self._open_groups.add(group)
        waiting = iter(items)
        try:
            while True:
                room = max(self.workers * _TASKS_PER_WORKER - len(group), 0)
                for item in islice(waiting, room):
                    group.submit(item)
                if not group:
                    return
                yield from group.collect()
        finally:
            self._close_group(group)

    def close(self) -> None:
        """Stop the tasks of any `map` that was left unfinished."""
        for group in list(self._open_groups):
            self._close_group(group)

    def _close_group(self, group: "_Group[Any, Any]") -> None:
        if group in self._open_groups:
            self._open_groups.discard(group)
            group.close()


class _Group(Generic[Item, Result]):
    """The unfinished tasks of one `map`."""

    def __init__(
        self, connection: Connection, task: Callable[[Item], Result], locations: tuple[str, ...]
    ) -> None:
        self._connection, self._task, self._locations = connection, task, locations
        self._name = f"{on_worker.KEY_PREFIX}{_name(task)}-{uuid.uuid4().hex}"
        self._numbers = count()
        self._running: dict[int, tuple[Item, Future]] = {}
        self._inbox = connection.inboxes[self._name] = SimpleQueue()
        self._polled_at = time.monotonic()

    def __len__(self) -> int:
        return len(self._running)

    def submit(self, item: Item) -> None:
        number = next(self._numbers)
        key = self._name, number
        # `partial` keeps Dask from taking an item apart in search of keys and collections.
        run = partial(on_worker.run_task, self._task, item, on_worker.VERSION, self._locations)
        with self._connection.talking() as client:
            self._running[number] = item, client.submit(partial(on_worker.post, key, run), key=key)

    def collect(self) -> list[tuple[Item, Result]]:
        """Take out the finished tasks. Dask would run one again while its future is held."""
        posted = {}
        with suppress(Empty):
            number, result = self._inbox.get(timeout=POLL_SECONDS)
            while True:
                posted[number] = result
                number, result = self._inbox.get_nowait()
        self._connection.check()
        if time.monotonic() - self._polled_at > POLL_SECONDS:
            self._raise_failures()
        finished = []
        for number, result in posted.items():
            if number in self._running:  # A task that ran twice has posted twice.
                item, future = self._running.pop(number)
                future.release()
                finished.append((item, pickle.loads(result)))
        return finished

    def _raise_failures(self) -> None:
        self._polled_at = time.monotonic()
        for _, future in self._running.values():
            if future.cancelled():
                self._connection.lost("cancelled our tasks")
                self._connection.check()
            elif future.status == "error":
                try:
                    future.result()
                except KilledWorker as error:
                    raise ClusterLostError(
                        "several workers died in one task, perhaps for want of memory;"
                        " see their logs"
                    ) from error

    def close(self) -> None:
        """Cancel what has not started and wait for the rest.

        Even when all have finished, one may be running again because its worker died just then.
        """
        del self._connection.inboxes[self._name]
        if self._connection.client.status != "running":
            return
        for _, future in self._running.values():
            future.release()
        if self._running:
            time.sleep(POLL_SECONDS)  # A task may still be on its way to a worker.
        self._running.clear()
        self._connection.wait_while(on_worker.holds_tasks, self._name)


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
