"""Jobs on a real Slurm. `tests/support/with_slurm.sh pytest tests/jobs/batch/test_slurm.py`"""

import os
import shutil
import subprocess

import numpy as np
import pytest

from streamlev import Resources, simplify_stack
from streamlev.jobs.batch.keys import Slurm
from streamlev.jobs.batch.launch import start_cluster
from tests.support.command import run_cli
from tests.support.jobs import CHUNKS, read_stack, wait_until, write_job

pytestmark = pytest.mark.skipif(
    not os.environ.get("STREAMLEV_TEST_SLURM"), reason="run it through tests/support/with_slurm.sh"
)


def queued():
    return subprocess.check_output(["squeue", "--noheader", "--format=%i"], text=True).split()


def test_a_stack_gives_the_same_bits(stack, tmp_path):
    job = write_job(
        tmp_path,
        f"""
        inputs = "{stack.path}"
        output = "out/{{name}}"
        cluster.chunks = {list(CHUNKS)}
        cluster.slurm = {{ jobs = 2, cores = 2, queue = "test", logs = "my logs 100%" }}
        """,
    )
    result = run_cli("run", job)
    assert result.returncode == 0, result.stderr
    np.testing.assert_array_equal(read_stack(tmp_path / "out/in.zarr"), stack.expected)
    assert len(list(tmp_path.glob("my logs 100%/*.log"))) == 2
    wait_until(lambda: not queued())


def test_a_cancelled_job_is_replaced_and_changes_nothing(stack, tmp_path):
    cancelled = []

    def cancel_the_only_job(stage, done, total, unit):
        if stage == "round 1" and done and not cancelled:
            cancelled.extend(queued())
            subprocess.run(["scancel", *cancelled], check=True)

    slurm = Slurm(logs=tmp_path / "logs", interface="lo")
    with start_cluster(Resources(), slurm) as address:
        resources = Resources(scheduler=address, chunks=CHUNKS)
        target = tmp_path / "out.zarr"
        simplify_stack(stack.path, target, resources=resources, progress=cancel_the_only_job)
    np.testing.assert_array_equal(read_stack(target), stack.expected)
    assert len(list(tmp_path.glob("logs/*.log"))) == 2


@pytest.mark.parametrize("failing", ["job", "sbatch"])
def test_a_job_that_never_connects_is_submitted_again(stack, tmp_path, failing):
    fail_once = f"mkdir {tmp_path}/failed 2>/dev/null && exit 1"
    (wrapper := tmp_path / "sbatch").write_text(
        f'#!/bin/sh\n[ "$1" = --test-only ] || {{ {fail_once if failing == "sbatch" else ":"}; }}\n'
        f'exec {shutil.which("sbatch")} "$@"'
    )
    wrapper.chmod(0o755)
    slurm = f"{{ prologue = ['{fail_once}'], wait = 120, logs = 'logs' }}"
    job = write_job(
        tmp_path, f"inputs = '{stack.path}'\noutput = 'o.zarr'\ncluster.slurm = {slurm}"
    )
    result = run_cli("run", job, env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    assert result.returncode == 0, result.stderr
    assert "trying again" in result.stderr
    np.testing.assert_array_equal(read_stack(tmp_path / "o.zarr"), stack.expected)
    wait_until(lambda: not queued())


def test_a_refusal_by_slurm_is_passed_on(stack, tmp_path):
    text = f"inputs = '{stack.path}'\noutput = 'out/{{name}}'\ncluster.slurm.queue = 'missing'"
    result = run_cli("run", write_job(tmp_path, text))
    [line] = result.stderr.splitlines()
    assert result.returncode == 2
    assert "Slurm refused a job" in line
    assert "invalid partition" in line
