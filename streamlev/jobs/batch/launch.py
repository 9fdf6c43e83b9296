"""Starting a job's cluster. It listens on loopback unless the job file names an interface."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any

import dask

from streamlev.engine.memory import machine_memory, thread_count
from streamlev.jobs.batch.keys import Slurm
from streamlev.jobs.batch.slurm import LOOPBACK, slurm_cluster
from streamlev.settings.options import format_bytes
from streamlev.settings.resources import Resources

_LEAST_PER_PROCESS = 1_000_000_000

_DASK_SETTINGS: dict[str, Any] = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    # Tasks plan their own memory and leave nothing to spill, so a paused worker would never go on.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    "distributed.worker.memory.terminate": False,
    # At Dask's rates, these take a tenth of a core from the tasks, for a dashboard that is off.
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.worker.memory.monitor-interval": "5s",
    # With Dask's own value, malloc hands every array back to the system and faults it in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
}


def describe_cluster(resources: Resources, slurm: Slurm | None) -> str:
    if resources.scheduler:
        return f"the scheduler at {resources.scheduler}"
    if slurm:
        size = f"cores {slurm.cores}, memory {format_bytes(slurm.memory)}"
        return f"Slurm: jobs {slurm.jobs}, {size}, on {slurm.interface or 'this node only'}"
    return f"worker processes on this machine: {_process_count(resources)}"


@contextmanager
def start_cluster(resources: Resources, slurm: Slurm | None) -> Iterator[str]:
    """Give the scheduler's address, and stop whatever was started when the block ends."""
    if resources.scheduler:
        yield str(resources.scheduler)  # A job file and a flag can give only an address.
        return
    import distributed  # noqa: F401  (It brings the defaults that the settings below replace.)

    with dask.config.set(_DASK_SETTINGS), ExitStack() as stack:
        with signals_deferred():
            starting = slurm_cluster(slurm, _nested_settings()) if slurm else _local(resources)
            cluster = stack.enter_context(starting)
        yield cluster.scheduler_address


def _process_count(resources: Resources) -> int:
    affordable = machine_memory() // int(resources.memory or _LEAST_PER_PROCESS)
    return resources.workers or max(min(thread_count(Resources()), affordable), 1)


def _local(resources: Resources) -> Any:
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=_process_count(resources),
        threads_per_worker=1,
        memory_limit=resources.memory or "auto",
        host=LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": f"{LOOPBACK}:0"},
        silence_logs=logging.CRITICAL,
    )


def _nested_settings() -> dict[str, Any]:
    settings: dict[str, Any] = {}
    dask.config.set(_DASK_SETTINGS, config=settings)
    return settings


@contextmanager
def signals_deferred() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the block ends: Dask cannot stop half a cluster.

    Threads started in the block, and their processes, never get the terminal's Ctrl-C.
    """
    received: list[int] = []
    with ExitStack() as stack:
        stack.callback(_deliver, received)
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                handler = signal.signal(number, lambda number, frame: received.append(number))
                stack.callback(signal.signal, number, handler)
        if hasattr(signal, "pthread_sigmask"):
            resource_tracker.ensure_running()  # Starting it would lift the mask.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield


def _deliver(received: list[int]) -> None:
    if received:
        signal.raise_signal(received[0])
