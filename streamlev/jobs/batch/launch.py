"""Starting a job's cluster. It listens on loopback unless the job file names an interface."""

import logging
import shlex
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import dask
import psutil

from streamlev.engine.memory import machine_memory, thread_count
from streamlev.errors import InputError, import_extra
from streamlev.jobs.batch.keys import Slurm
from streamlev.options import format_bytes
from streamlev.resources import Resources

_LOOPBACK = "127.0.0.1"
_REPLACE_JOBS_SECONDS = 15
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
        yield resources.scheduler
        return
    import distributed  # noqa: F401  (It brings the defaults that the settings below replace.)

    with dask.config.set(_DASK_SETTINGS), ExitStack() as stack:
        with signals_deferred():
            cluster = stack.enter_context(_slurm(slurm) if slurm else _local(resources))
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
        host=_LOOPBACK,
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
        silence_logs=logging.CRITICAL,
    )


def check_slurm(slurm: Slurm) -> None:
    """Refuse a cluster that this machine cannot start."""
    import_extra("dask_jobqueue", "slurm", "[cluster.slurm]")
    if shutil.which("sbatch") is None:
        raise InputError("[cluster.slurm] needs sbatch, which is not on the PATH here")
    if slurm.interface and slurm.interface not in psutil.net_if_addrs():
        names = ", ".join(psutil.net_if_addrs())
        raise InputError(f"this machine has no interface {slurm.interface!r}. Choices: {names}.")


@contextmanager
def _slurm(slurm: Slurm) -> Iterator[Any]:
    check_slurm(slurm)
    from dask_jobqueue import SLURMCluster

    if slurm.logs:
        Path(slurm.logs).mkdir(parents=True, exist_ok=True)
    with SLURMCluster(**_slurm_arguments(slurm)) as cluster:
        _try_out(cluster.job_script())
        cluster.scale(jobs=slurm.jobs)
        with _replacing_lost_jobs(cluster, slurm.jobs):
            yield cluster


def _slurm_arguments(slurm: Slurm) -> dict[str, Any]:
    """A job is one worker process, as Dask can replace a lost job only then."""
    listening = {"interface": slurm.interface} if slurm.interface else {"host": _LOOPBACK}
    worker_flags = ["--no-dashboard", "--dashboard-address", f"{_LOOPBACK}:0"]
    directives = list(slurm.directives or ())
    if slurm.logs:
        folder = slurm.logs.replace("%", "%%").replace('"', '\\"')
        directives.append(f'--output="{folder}/streamlev-%j.log"')
    inherited = shlex.quote(dask.config.serialize(_nested_settings()))
    return {
        "job_name": "streamlev",
        "cores": slurm.cores,
        "processes": 1,
        "memory": slurm.memory,
        "walltime": slurm.walltime,
        "queue": slurm.queue,
        "account": slurm.account,
        "interface": slurm.interface or "",
        "python": shlex.quote(sys.executable),
        "job_extra_directives": directives,
        "job_script_prologue": [
            f"export DASK_INTERNAL_INHERIT_CONFIG={inherited}",
            *(slurm.prologue or ()),
        ],
        "worker_extra_args": worker_flags + ([] if slurm.interface else ["--host", _LOOPBACK]),
        "scheduler_options": {"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
        | listening,
        "silence_logs": logging.CRITICAL,
    }


def _nested_settings() -> dict[str, Any]:
    settings: dict[str, Any] = {}
    dask.config.set(_DASK_SETTINGS, config=settings)
    return settings


def _try_out(script: str) -> None:
    """Dask submits in the background, where a refusal would only be logged."""
    trial = subprocess.run(
        ["sbatch", "--test-only"], input=script, capture_output=True, text=True, check=False
    )
    if trial.returncode:
        raise InputError(
            f"Slurm refused a job; check [cluster.slurm]. {' '.join(trial.stderr.split())}"
        )


@contextmanager
def _replacing_lost_jobs(cluster: Any, jobs: int) -> Iterator[None]:
    """Dask forgets a job that was pre-empted or ran out of time, and `scale` submits another."""
    stop = threading.Event()

    def top_up() -> None:
        while not stop.wait(_REPLACE_JOBS_SECONDS):
            cluster.scale(jobs=jobs)

    keeper = threading.Thread(target=top_up, name="streamlev-slurm", daemon=True)
    keeper.start()
    try:
        yield
    finally:
        stop.set()
        keeper.join()


@contextmanager
def signals_deferred() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the block ends: Dask cannot stop half a cluster.

    Threads started in the block, and their processes, stay deaf to the terminal's Ctrl-C.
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
