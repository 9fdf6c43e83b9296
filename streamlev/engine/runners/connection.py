"""The link to a dask.distributed scheduler, which the jobs of a batch share."""

import copy
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

from distributed import Client
from distributed.utils import silence_logging_cmgr

from streamlev.engine.runners import on_worker
from streamlev.errors import ClusterLostError, InputError

POLL_SECONDS = 0.1
DEFAULT_PATIENCE = 3600
"""Seconds to wait while a cluster has no worker: a queue may not have started them yet."""

_CONNECT_SECONDS = 10
_RECOUNT_SECONDS = 2
_CALM_SECONDS = 3

_log = logging.getLogger(__name__)
_shared: ContextVar["Connection | None"] = ContextVar("connection", default=None)


class Connection:
    """A client that any thread may use, and stop."""

    def __init__(self, client: Client, address: str, patience: float) -> None:
        self.client = client
        self.address = address
        self._stopped_by: BaseException | None = None
        self._patience = patience
        self._count_lock = threading.Lock()
        self._workers: list[dict[str, Any]] = []
        self._counted_at = -math.inf

    def check(self) -> None:
        """Raise whatever has stopped the work on this connection."""
        if self.client.status != "running":
            self.lost()
        if self._stopped_by is not None:
            raise copy.copy(self._stopped_by)

    def stop(self, reason: BaseException) -> None:
        """Make every job on this connection raise `reason`."""
        self._stopped_by = self._stopped_by or reason

    def lost(self, cause: str = "is gone") -> None:
        message = f"the scheduler at {self.address} {cause}; the same command goes on from here"
        self.stop(ClusterLostError(message))

    @contextmanager
    def talking(self) -> Iterator[Client]:
        """The client. A failure to reach the scheduler is raised as `ClusterLostError`."""
        self.check()
        try:
            yield self.client
        except (OSError, RuntimeError, CancelledError) as error:
            self.lost(f"stopped answering ({error})")
            self.check()

    def workers(self) -> list[dict[str, Any]]:
        """The scheduler's record of each worker, once there is one."""
        with self._count_lock:
            if time.monotonic() - self._counted_at > _RECOUNT_SECONDS:
                self._workers = self._wait_for_workers()
                self._counted_at = time.monotonic()
            return self._workers

    def wait_while_workers_leave(self) -> None:
        """Wait until no worker has left for a few seconds, as at the end of their walltime."""
        after = {worker["id"] for worker in self._wait_for_workers()}
        while True:
            time.sleep(_CALM_SECONDS)
            before, after = after, {worker["id"] for worker in self._wait_for_workers()}
            if before <= after:
                return

    def wait_while(self, busy: Callable[..., bool], *arguments: object) -> None:
        """Wait until `busy` returns False on every worker that answers."""
        pause = POLL_SECONDS / 16
        while self.client.status == "running":
            try:
                answers = self.client.run(busy, *arguments, on_error="ignore")
            except (OSError, RuntimeError, CancelledError):
                return
            if not any(answers.values()):
                return
            time.sleep(pause)
            pause = min(2 * pause, POLL_SECONDS)

    def _wait_for_workers(self) -> list[dict[str, Any]]:
        began, said = time.monotonic(), False
        while True:
            with self.talking() as client:
                if workers := client.scheduler_info(n_workers=-1)["workers"]:
                    return list(workers.values())
            waited = time.monotonic() - began
            if waited > self._patience:
                self.lost(f"had no worker for {self._patience:g} s")
            elif waited > _CONNECT_SECONDS and not said:
                said = True
                _log.info("waiting for a worker to join %s", self.address)
            time.sleep(POLL_SECONDS if waited < _CONNECT_SECONDS else _RECOUNT_SECONDS)


@contextmanager
def open_connection(
    scheduler: str | Client, patience: float = DEFAULT_PATIENCE
) -> Iterator[Connection]:
    """The connection that `share_connection` holds, or a new one. A client is left as it is."""
    if (shared := _shared.get()) and shared.address == scheduler:
        yield shared
        return
    with ExitStack() as stack:
        if isinstance(scheduler, str):
            # Dask logs a traceback for each failure that reaches the caller as one line.
            stack.enter_context(silence_logging_cmgr(logging.CRITICAL))
            client, address = _new_client(scheduler), scheduler
            stack.callback(client.close)
        elif scheduler.status != "running" or scheduler.asynchronous:
            raise InputError(
                "the Dask client is closed or asynchronous; give a running, blocking one"
            )
        else:
            client, address = scheduler, str(getattr(scheduler.scheduler, "address", ""))
        connection = Connection(client, address, patience)
        # Dask cannot stop a thread, so a killed run's tasks may still be writing to our scratch.
        connection.wait_while(on_worker.runs_cancelled_tasks)
        yield connection


def _new_client(address: str) -> Client:
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise ClusterLostError(
            f"no scheduler answers at {address}; check the address, and that it is running"
        ) from error
    except (ValueError, TypeError) as error:
        raise InputError(
            f"cannot use {address!r} as a scheduler ({error}); give tcp://HOST:PORT"
        ) from error


@contextmanager
def share_connection(address: str, patience: float = DEFAULT_PATIENCE) -> Iterator[Connection]:
    """Let the jobs that run in this context, or a copy of it, reach `address` by one link."""
    with open_connection(address, patience) as connection:
        token = _shared.set(connection)
        try:
            yield connection
        finally:
            _shared.reset(token)
