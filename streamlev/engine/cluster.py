"""The runner for a dask.distributed cluster."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from operator import length_hint
from typing import Any, TypeVar

from streamlev.engine import on_worker
from streamlev.engine.connection import Connection, open_connection
from streamlev.engine.dispatch import TASKS_PER_WORKER, Dispatch, Pace
from streamlev.errors import InputError, StreamlevError

Item = TypeVar("Item")
Result = TypeVar("Result")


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
