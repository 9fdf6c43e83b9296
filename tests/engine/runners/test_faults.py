"""Workers that freeze or die, and storage that fails for a moment, with real processes."""

import errno
import os
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client

from streamlev import Resources, StreamlevError, simplify_stack
from streamlev.engine.runners import connection, retry
from streamlev.engine.runners.cluster import connect
from streamlev.errors import ClusterLostError, Terminated
from tests.support import worker_tasks as tasks
from tests.support.jobs import CHUNKS, STACK_RECIPE, names_in, read_stack, wait_until


@pytest.fixture
def client(scheduler):
    with Client(scheduler, set_as_default=False) as client:
        client.wait_for_workers(2)
        yield client


@contextmanager
def worker_without_nanny(scheduler):
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler, *loopback]
    options = {"cwd": Path(__file__).parents[3], "stderr": subprocess.DEVNULL}
    with psutil.Popen([*command, "--no-nanny", "--nthreads", "1"], **options) as process:
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                process.kill()


@pytest.mark.parametrize("is_resumed", [False, True])
def test_a_worker_that_was_given_up_comes_back_to_no_effect(
    stack, scheduler, client, tmp_path, is_resumed
):
    resources, target = Resources(chunks=CHUNKS, scheduler=scheduler), tmp_path / "out.npy"
    run = partial(simplify_stack, stack.path, target, STACK_RECIPE, resources=resources)
    with worker_without_nanny(scheduler) as victim:
        client.wait_for_workers(3)
        [address] = (worker for worker, pid in client.run(os.getpid).items() if pid == victim.pid)
        client.run(tasks.freeze_in_next_leveling, tmp_path / "thawed", workers=[address])

        def give_up():
            wait_until(lambda: victim.status() == psutil.STATUS_STOPPED)
            client.run_on_scheduler(tasks.forget_worker, address)

        def stop_in_round_two(stage, *_):
            if stage == "round 2":
                raise Terminated

        def thaw_when_writing(stage, *_):
            if stage == "writing" and victim.poll() is None:
                victim.send_signal(signal.SIGCONT)
                victim.wait()

        threading.Thread(target=give_up).start()
        if is_resumed:
            with pytest.raises(Terminated):
                run(progress=stop_in_round_two)
        assert run(progress=thaw_when_writing).details["resumed"] == is_resumed
    np.testing.assert_array_equal(read_stack(target), stack.expected)
    assert names_in(tmp_path) == ["out.npy", "thawed"]


@pytest.mark.parametrize("where", ["in.zarr", ".streamlev-"])
def test_a_stale_file_handle_is_tried_again(stack, scheduler, client, tmp_path, where):
    client.run(tasks.fail_next_read, where, errno.ESTALE)
    resources = Resources(chunks=CHUNKS, scheduler=scheduler)
    simplify_stack(stack.path, tmp_path / "out.zarr", STACK_RECIPE, resources=resources)
    assert any(client.run(tasks.has_failed_a_read).values())
    np.testing.assert_array_equal(read_stack(tmp_path / "out.zarr"), stack.expected)


@pytest.mark.parametrize(("code", "attempts"), [(errno.EIO, 4), (errno.EACCES, 1)])
def test_an_error_that_lasts_is_raised(code, attempts, monkeypatch):
    monkeypatch.setattr(retry, "PAUSES", (0, 0, 0))
    made = []

    def read(name):
        made.append(name)
        raise StreamlevError(f"{name} cannot be read") from OSError(code, os.strerror(code))

    with pytest.raises(StreamlevError, match="cannot be read"):
        retry.with_retries(read, "a.tif")
    assert len(made) == attempts


def test_no_scratch_file_needs_replacing_as_windows_may_refuse(stack, tmp_path, monkeypatch):
    replace = Path.replace

    def as_if_all_were_open(draft, file):
        if Path(file).exists() and Path(file).suffix != ".json":
            raise PermissionError(errno.EACCES, "another process has the file open")
        return replace(draft, file)

    monkeypatch.setattr(Path, "replace", as_if_all_were_open)
    resources = Resources(chunks=CHUNKS)
    simplify_stack(stack.path, tmp_path / "out.npy", STACK_RECIPE, resources=resources)
    np.testing.assert_array_equal(read_stack(tmp_path / "out.npy"), stack.expected)


@pytest.fixture
def impatient(client, monkeypatch):
    """A scheduler that gives up on a task at the first death of a worker."""
    monkeypatch.setattr(connection, "_CALM_SECONDS", 0.1)
    usual = client.run_on_scheduler(tasks.allow_failures, 0)
    yield
    client.run_on_scheduler(tasks.allow_failures, usual)


def test_a_task_outlives_more_workers_than_dask_allows(scheduler, impatient, tmp_path):
    with connect(scheduler) as runner:
        assert list(runner.map(partial(tasks.end_workers, tmp_path), [1])) == [(1, 1)]


def test_but_one_that_kills_every_worker_is_given_up(scheduler, impatient, tmp_path):
    with connect(scheduler) as runner, pytest.raises(ClusterLostError, match="want of memory"):
        list(runner.map(partial(tasks.end_workers, tmp_path), [99]))
    assert len(names_in(tmp_path)) == 3


def test_five_of_six_workers_reach_their_walltime_together(scheduler, client, tmp_path):
    with ExitStack() as workers:
        for _ in range(4):
            workers.enter_context(worker_without_nanny(scheduler))
        client.wait_for_workers(6)
        with connect(scheduler) as runner:
            assert list(runner.map(partial(tasks.end_workers, tmp_path), [5])) == [(5, 5)]
