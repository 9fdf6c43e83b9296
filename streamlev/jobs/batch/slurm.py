"""Keeping a number of Slurm jobs going, each with one Dask worker.

dask-jobqueue starts the scheduler and writes the job script. It learns of a job only through its
worker, so it misses one that dies before it connects. Slurm's own queue is asked instead.
"""

import getpass
import logging
import re
import shlex
import shutil
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import dask
import psutil

from streamlev.errors import InputError, import_extra
from streamlev.jobs.batch.keys import Slurm

LOOPBACK = "127.0.0.1"

_POLL_SECONDS = 15
# While jobs fail and none works, the pause doubles up to this many polls.
_LONGEST_PAUSE = 16
_COMMAND_SECONDS = 120

_log = logging.getLogger(__name__)


class _CommandError(Exception):
    """A Slurm command failed."""


def check_slurm(slurm: Slurm) -> None:
    """Refuse a cluster that this machine cannot start."""
    import_extra("dask_jobqueue", "slurm", "[cluster.slurm]")
    if shutil.which("sbatch") is None:
        raise InputError("[cluster.slurm] needs sbatch, which is not on the PATH here")
    if slurm.interface and slurm.interface not in psutil.net_if_addrs():
        names = ", ".join(psutil.net_if_addrs())
        raise InputError(f"this machine has no interface {slurm.interface!r}. Choices: {names}.")


@contextmanager
def slurm_cluster(slurm: Slurm, settings: dict[str, Any]) -> Iterator[Any]:
    """A cluster whose workers run with these Dask `settings`. Its jobs end with the block."""
    check_slurm(slurm)
    from dask_jobqueue import SLURMCluster

    if slurm.logs:
        Path(slurm.logs).mkdir(parents=True, exist_ok=True)
    with SLURMCluster(**_arguments(slurm, settings)) as cluster:
        try:
            _run("sbatch", "--test-only", script=cluster.job_script())
        except _CommandError as error:
            raise InputError(f"Slurm refused a job; check [cluster.slurm]. {error}") from None
        jobs, stop = _Jobs(cluster, slurm.jobs), threading.Event()
        keeper = threading.Thread(target=jobs.keep_going, args=[stop], daemon=True)
        keeper.start()
        try:
            yield cluster
        finally:
            stop.set()
            keeper.join()


class _Jobs:
    """The jobs that were submitted and have not ended, by id."""

    def __init__(self, cluster: Any, wanted: int) -> None:
        self._cluster, self._wanted = cluster, wanted
        self._submitted, self._joined, self._silent = set[str](), set[str](), set[str]()
        self._where: list[str] = []
        self._pause = 1

    def keep_going(self, stop: threading.Event) -> None:
        try:
            while not stop.is_set():
                try:
                    self._forget_ended()
                    while len(self._submitted) < self._wanted and not stop.is_set():
                        self._submit()
                except _CommandError as error:
                    self._back_off(str(error))
                stop.wait(self._pause * _POLL_SECONDS)
        finally:
            self._cancel(self._submitted)

    def _submit(self) -> None:
        answer = _run("sbatch", "--parsable", script=self._cluster.job_script())
        job = re.search(r"^(\d+)(?:;(\S+))?$", answer, re.MULTILINE)
        if job is None:
            raise _CommandError(f"sbatch gave no job id: {answer!r}")
        self._submitted.add(job[1])
        self._where = [f"--clusters={job[2]}"] if job[2] else []

    def _forget_ended(self) -> None:
        if not self._submitted:
            return
        listing = ["--all", "--noheader", "--format=%i", f"--user={getpass.getuser()}"]
        queued = set(_run("squeue", *self._where, *listing).split())
        workers = list(self._cluster.scheduler_info["workers"].values())
        working = {str(worker["name"]).partition("-")[0] for worker in workers}
        self._joined |= working
        if working:
            self._pause = 1
        # A job whose worker has been gone for two polls is hanging.
        silent = self._submitted & self._joined - working
        ended = (self._submitted - queued - working) | (silent & self._silent)
        self._silent = silent
        self._cancel(ended)
        self._submitted -= ended
        if failed := sorted(ended - self._joined):
            self._back_off(f"Slurm job {failed[0]} ended before it had done any work (see its log)")

    def _back_off(self, problem: str) -> None:
        _log.warning("%s; trying again", problem)
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)

    def _cancel(self, jobs: set[str]) -> None:
        """A job that this misses ends by itself, once it finds no scheduler."""
        if jobs:
            with suppress(_CommandError):
                _run("scancel", *self._where, *jobs)


def _run(*command: str, script: str = "") -> str:
    try:
        result = subprocess.run(
            command,
            input=script,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_COMMAND_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise _CommandError(f"{command[0]} failed: {error}") from error
    if result.returncode:
        raise _CommandError(" ".join(result.stderr.split()) or f"{command[0]} failed")
    return result.stdout


def _arguments(slurm: Slurm, settings: dict[str, Any]) -> dict[str, Any]:
    """A job is one worker process, named after the job."""
    listening = {"interface": slurm.interface} if slurm.interface else {"host": LOOPBACK}
    worker_flags = ["--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    # The process id tells a requeued job from its former self.
    worker_flags += ["--name", '"$SLURM_JOB_ID-$$"']
    directives = list(slurm.directives or ())
    if slurm.logs:
        folder = slurm.logs.replace("%", "%%").replace('"', '\\"')
        directives.append(f'--output="{folder}/streamlev-%j.log"')
    inherited = shlex.quote(dask.config.serialize(settings))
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
        "worker_extra_args": worker_flags + ([] if slurm.interface else ["--host", LOOPBACK]),
        "scheduler_options": {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"} | listening,
        "silence_logs": logging.CRITICAL,
    }
