import itertools
import logging
import shutil
import socket
import threading
from functools import partial

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

from streamlev import Resources, simplify_stack
from streamlev.engine.runners import connection, on_worker
from streamlev.engine.runners.cluster import Pace, connect
from streamlev.engine.runners.connection import share_connection
from streamlev.errors import ClusterLostError, InputError, StreamlevError
from tests.support import worker_tasks as tasks
from tests.support.jobs import CHUNKS, STACK_RECIPE, names_in, wait_until


@pytest.fixture
def empty_cluster():
    """A scheduler whose workers, once asked for, are threads."""
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    anywhere = {"dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, processes=False, scheduler_kwargs=anywhere, **loopback) as made:
        yield made


def test_each_item_is_run_even_if_it_repeats_and_all_workers_take_part(scheduler):
    with connect(scheduler) as runner:
        assert dict(runner.map(tasks.square, range(30))) == {n: n * n for n in range(30)}
        assert len({pid for _, pid in runner.map(tasks.process_id, [0] * 8)}) == runner.workers == 2


def test_quick_items_share_tasks_but_the_last_go_alone(scheduler):
    with connect(scheduler) as runner:
        keys = dict(runner.map(tasks.task_key, range(300)))
    assert sorted(keys) == list(range(300))
    assert len(set(keys.values())) < 60
    assert keys[298] != keys[299]


@pytest.mark.parametrize(
    ("seconds", "workers", "size"), [(0, 2, 1), (60, 2, 1), (0.25, 2, 8), (0.25, 1000, 80)]
)
def test_tasks_last_longer_on_a_larger_cluster(seconds, workers, size):
    assert Pace(1, seconds).batch_size(10**6, workers) == size


def test_items_are_drawn_a_few_at_a_time(scheduler):
    endless = itertools.count()
    with connect(scheduler) as runner:
        next(runner.map(tasks.square, endless))
    assert next(endless) < 20


def test_a_failure_is_raised_as_it_is_once_nothing_runs(scheduler, tmp_path):
    with connect(scheduler) as runner:
        with pytest.raises(OSError, match="the task's own error"):
            list(runner.map(partial(tasks.linger, tmp_path), range(50)))
        began = [path.stem for path in sorted(tmp_path.glob("*.began"))]
        assert 0 < len(began) < 10
        assert names_in(tmp_path) == [f"{n}.{mark}" for n in began for mark in ("began", "ended")]


def test_a_new_run_waits_for_the_tasks_of_a_dead_one(scheduler, tmp_path):
    with Client(scheduler, set_as_default=False) as doomed:
        task = doomed.submit(tasks.linger, tmp_path, 1, key=f"{on_worker.KEY_PREFIX}orphan")
        wait_until((tmp_path / "1.began").exists)
        assert not task.done()
    with connect(scheduler):
        assert (tmp_path / "1.ended").exists()


def test_scratch_that_a_worker_cannot_see_is_named(scheduler, tmp_path):
    with connect(scheduler) as runner:
        runner.check_sees(str(tmp_path))
        with pytest.raises(InputError, match=r"cannot see .*elsewhere"):
            runner.check_sees(str(tmp_path / "elsewhere"))


def test_a_worker_that_joins_late_is_checked_too(empty_cluster, tmp_path):
    empty_cluster.scale(1)
    with connect(empty_cluster.scheduler_address) as runner:
        runner.check_sees(str(tmp_path))
        # To this worker, it is now as it would be to a new one without the shared disk.
        on_worker.require_visible.cache_clear()
        shutil.rmtree(tmp_path)
        with pytest.raises(InputError, match="cannot see"):
            list(runner.map(tasks.square, [1]))


def test_a_worker_with_another_version_is_refused():
    with pytest.raises(StreamlevError, match="install the same"):
        on_worker.run_task(tasks.square, 1, "0.0.0", ())


def test_work_waits_for_a_worker_to_start(empty_cluster):
    with connect(empty_cluster.scheduler_address) as runner:
        threading.Timer(0.3, empty_cluster.scale, [1]).start()
        assert list(runner.map(tasks.square, [3])) == [(3, 9)]


def test_but_not_for_ever(empty_cluster):
    address = empty_cluster.scheduler_address
    with share_connection(address, patience=0.2), connect(address) as runner:  # noqa: SIM117
        with pytest.raises(ClusterLostError, match="no worker"):
            list(runner.map(tasks.square, [3]))


def test_a_scheduler_that_goes_away_is_a_lost_cluster(empty_cluster):
    empty_cluster.scale(1)
    with connect(empty_cluster.scheduler_address) as runner:
        results = runner.map(tasks.process_id, itertools.count())
        next(results)
        empty_cluster.close()
        with pytest.raises(ClusterLostError):
            list(results)


def test_an_address_without_a_scheduler_is_named(monkeypatch):
    monkeypatch.setattr(connection, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        with pytest.raises(ClusterLostError, match=f"no scheduler answers at {address}"):
            connect(address).__enter__()


def test_all_that_a_job_starts_listens_on_loopback(scheduler):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [s for p in processes if p.status() != "zombie" for s in p.net_connections()]
    assert {s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


def test_a_users_client_is_used_and_left_as_it_was(scheduler, stack, tmp_path):
    def state():
        handlers = logging.getLogger("distributed").handlers
        return client.status, [handler.level for handler in handlers]

    with Client(scheduler, set_as_default=False) as client:
        before, during = state(), []
        options = {
            "resources": Resources(scheduler=client, chunks=CHUNKS),
            "progress": lambda *_: during.append(state()),
        }
        simplify_stack(stack.path, tmp_path / "out.npy", STACK_RECIPE, **options)
        assert all(each == before for each in [*during, state()])
        assert client.submit(tasks.square, 3).result() == 9
        wait_until(lambda: not any(client.has_what().values()))
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), stack.expected)
    with pytest.raises(InputError, match="client is closed"):
        simplify_stack(stack.path, tmp_path / "late.npy", resources=options["resources"])


def test_a_cluster_stands_for_its_address_and_nothing_else_does(empty_cluster):
    assert Resources(scheduler=empty_cluster).scheduler == empty_cluster.scheduler_address
    with pytest.raises(InputError, match=r"distributed\.Client"):
        Resources(scheduler=8786)


def test_a_scheduler_that_restarts_between_tasks_is_a_lost_cluster(empty_cluster):
    empty_cluster.scale(1)
    with Client(empty_cluster, set_as_default=False) as client, connect(client) as runner:
        results = runner.map(tasks.process_id, itertools.count())
        next(results)
        client.restart(wait_for_workers=False)
        with pytest.raises(ClusterLostError, match="restarted"):
            list(results)
