"""The runner for a dask.distributed cluster."""

import asyncio
import math
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from operator import length_hint
from typing import Any, Generic, NamedTuple, TypeVar, cast

import distributed
from distributed import Client, KilledWorker

from streamlev.engine.runners import on_worker
from streamlev.engine.runners.connection import POLL_SECONDS, Connection, open_connection
from streamlev.errors import ClusterLostError, InputError, StreamlevError

Item = TypeVar("Item")
Result = TypeVar("Result")

# Enough that a worker has its next task at hand, and few enough that no graph grows with the data.
TASKS_PER_WORKER = 2
# A task costs the one scheduler some milliseconds, so tasks last longer the more workers there are.
_LEAST_TASK_SECONDS = 2
_TASKS_A_SECOND = 50
# Items differ in cost, so a run of cheap ones must not make the next task endless.
_MOST_ITEMS = 128
# Dask gives up on a task once a few workers have died holding it, even if their time was just up.
_RESUBMISSIONS = 2


@dataclass
class Pace:
    """How long the items of one kind have taken so far."""

    items: int = 0
    seconds: float = 0

    def batch_size(self, left: int, workers: int) -> int:
        """The items for the next task: fewer toward the end, so that workers finish together."""
        if not self.seconds:
            return 1
        wanted = max(_LEAST_TASK_SECONDS, workers / _TASKS_A_SECOND) * self.items / self.seconds
        share = math.ceil(left / (workers * TASKS_PER_WORKER))
        return max(min(int(wanted), share, _MOST_ITEMS), 1)


class _Submitted(NamedTuple):
    items: list[Any]
    task: "distributed.Future[Any]"
    resubmissions: int


class Dispatch(Generic[Item, Result]):
    """The unfinished tasks of one `map`."""

    def __init__(
        self, connection: Connection, name: str, task: Callable[[Item], Result], pace: Pace
    ) -> None:
        self._connection, self._task, self._pace = connection, task, pace
        self._group = f"{on_worker.KEY_PREFIX}{name}-{uuid.uuid4().hex}"
        self._numbers = count()
        self._running: dict[Future[tuple[float, list[Result]]], _Submitted] = {}

    def __len__(self) -> int:
        return len(self._running)

    def submit(self, items: list[Item], resubmissions: int = _RESUBMISSIONS) -> None:
        # `partial` keeps Dask from taking an item apart in search of keys and collections.
        call = partial(on_worker.run_items, self._task, items)
        with self._connection.talking() as client:
            task = client.submit(call, key=(self._group, next(self._numbers)))
            # The client's own thread fetches each result, so a slow worker delays no other's.
            loop = cast(Any, client.loop).asyncio_loop
            future = asyncio.run_coroutine_threadsafe(_result_of(task), loop)
        self._running[future] = _Submitted(items, task, resubmissions)

    def collect(self) -> list[tuple[Item, Result]]:
        """The items and results of one finished task, or nothing if none ends within a moment."""
        done, _ = wait(self._running, POLL_SECONDS, FIRST_COMPLETED)
        self._connection.check()
        if not done:
            return []
        items, task, resubmissions = self._running.pop(future := done.pop())
        if task.cancelled():
            self._connection.lost("cancelled our tasks, or was restarted")
            self._connection.check()
        # Dask would run a lost worker's task again while its future is held.
        task.release()
        try:
            seconds, results = future.result()
        except KilledWorker as error:
            if not resubmissions:
                raise ClusterLostError(
                    "workers keep dying in one task, perhaps for want of memory; see their logs"
                ) from error
            self._connection.wait_while_workers_leave()
            self.submit(items, resubmissions - 1)
            return []
        self._pace.items += len(items)
        self._pace.seconds += seconds
        return list(zip(items, results, strict=True))

    def close(self) -> None:
        """Cancel what has not started and wait for the rest.

        Even when all have finished, one may be running again because its worker died just then.
        """
        if self._connection.client.status != "running":
            return
        for future, submitted in self._running.items():
            future.cancel()
            submitted.task.release()
        if self._running:
            time.sleep(POLL_SECONDS)  # A task may still be on its way to a worker.
        self._running.clear()
        self._connection.wait_while(on_worker.holds_tasks, self._group)


async def _result_of(task: "distributed.Future[Result]") -> Result:
    result: Result = await task
    return result


class ClusterRunner:
    """A `Runner` on a cluster. Dask itself runs a lost worker's tasks again elsewhere."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._locations: tuple[str, ...] = ()
        self._open: set[Dispatch[Any, Any]] = set()
        self._paces: dict[str, Pace] = defaultdict(Pace)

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
        check = on_worker.require_visible, location, on_worker.VERSION, ()
        with self._connection.talking() as client:
            answers = client.run(on_worker.run_task, *check, on_error="return")
        for worker, answer in answers.items():
            if isinstance(answer, StreamlevError):
                raise type(answer)(f"{worker}: {answer}")
            if isinstance(answer, ImportError):
                raise InputError(f"{worker}: {answer}; install streamlev on every worker")
        self._locations += (location,)

    def map(
        self, task: Callable[[Item], Result], items: Iterable[Item]
    ) -> Iterator[tuple[Item, Result]]:
        name, waiting = _name(task), iter(items)
        pace = self._paces[name]
        checked = partial(
            on_worker.run_task, task, drivers_version=on_worker.VERSION, locations=self._locations
        )
        dispatch: Dispatch[Item, Result] = Dispatch(self._connection, name, checked, pace)
        self._open.add(dispatch)
        try:
            while True:
                workers = self.workers
                while len(dispatch) < workers * TASKS_PER_WORKER and (
                    batch := list(islice(waiting, pace.batch_size(length_hint(waiting), workers)))
                ):
                    dispatch.submit(batch)
                if not dispatch:
                    return
                yield from dispatch.collect()
        finally:
            self._close(dispatch)

    def close(self) -> None:
        """Stop the tasks of any `map` that was left unfinished."""
        for dispatch in list(self._open):
            self._close(dispatch)

    def _close(self, dispatch: Dispatch[Any, Any]) -> None:
        if dispatch in self._open:
            self._open.remove(dispatch)
            dispatch.close()


def _name(task: object) -> str:
    """A task's name. The dashboard shows it, and the scheduler groups durations by it."""
    function = task.func if isinstance(task, partial) else task
    return getattr(function, "__name__", type(function).__name__).strip("_<>").replace("_", "-")


@contextmanager
def connect(scheduler: str | Client) -> Iterator[ClusterRunner]:
    """A runner on this address or client. None of its tasks is running when the block ends."""
    with open_connection(scheduler) as connection:
        runner = ClusterRunner(connection)
        try:
            yield runner
        finally:
            runner.close()
