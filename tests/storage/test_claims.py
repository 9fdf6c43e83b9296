"""Leases, which stand in where a file system has no locks."""

import errno
import json
import os
import socket
import subprocess
import sys
import time

import pytest

from streamlev.storage import claims
from streamlev.storage.claims import BusyError, claim
from streamlev.storage.destination import staged_output
from tests.support.jobs import names_in, wait_until

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(autouse=True, params=[errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP])
def no_locks(request, monkeypatch):
    """What Lustre without `flock`, NFS without its lock daemon, and SMB on macOS answer."""

    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)


def age(lease):
    then = time.time() - claims.LEASE_SECONDS - 1
    os.utime(lease, (then, then))


def test_a_lease_keeps_a_second_run_out_and_leaves_nothing(tmp_path):
    with claim(tmp_path / "a", "out"), pytest.raises(BusyError, match=f"process {os.getpid()}"):
        claim(tmp_path / "a", "out").__enter__()
    assert names_in(tmp_path) == []


@pytest.mark.parametrize("text", ['{"host": "node17", "pid": 4242}', ""])
def test_a_dead_nodes_lease_is_named_and_runs_out(tmp_path, text):
    (lease := tmp_path / "a.lease").write_text(text)
    with pytest.raises(BusyError, match=f"{'node17' if text else ''}.*delete {lease}"):
        claim(tmp_path / "a", "out").__enter__()
    age(lease)
    with claim(tmp_path / "a", "out") as held:
        assert held()


def test_the_lease_of_a_dead_process_here_is_taken_at_once(tmp_path):
    with subprocess.Popen([sys.executable, "-Sc", ""]) as dead:
        pass
    (tmp_path / "a.lease").write_text(json.dumps({"host": socket.gethostname(), "pid": dead.pid}))
    with claim(tmp_path / "a", "out") as held:
        assert held()


def test_a_lease_is_renewed(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "_RENEW_SECONDS", 0.01)
    with claim(tmp_path / "a", "out"):
        age(lease := tmp_path / "a.lease")
        assert wait_until(lambda: time.time() - lease.stat().st_mtime < claims.LEASE_SECONDS)


def test_a_run_that_lost_its_lease_neither_publishes_nor_deletes(tmp_path):
    suspended, second = (staged_output(tmp_path / "a", sources=[], overwrite=True) for _ in "12")
    stale = suspended.__enter__()
    age(*tmp_path.glob(".*.lease"))
    with second as path:
        path.write_text("second")
        stale.parent.mkdir()
        stale.write_text("suspended")
        with pytest.raises(BusyError, match="took it over"):
            suspended.__exit__(None, None, None)
    assert (names_in(tmp_path), (tmp_path / "a").read_text()) == (["a"], "second")
