"""Inputs, outputs and scratch on moto's S3 server."""

import logging

import numpy as np
import pytest
from distributed import Client

from streamlev import InputError, Resources, simplify_stack
from streamlev.errors import Terminated
from streamlev.media.locations import filesystem
from tests.support.jobs import STACK_RECIPE, make_stack, read_stack, run_job, statuses, write_job
from tests.support.worker_tasks import set_environment

moto_server = pytest.importorskip("moto.server")

# Each request costs moto much more than a chunk costs us.
CHUNKS = (24, 24, 30)


@pytest.fixture(scope="module")
def bucket(scheduler):
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = moto_server.ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    environment = {
        "AWS_ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
    with Client(scheduler, set_as_default=False) as client:
        client.wait_for_workers(2)
        client.run(set_environment, environment)
    with pytest.MonkeyPatch.context() as patch:
        for name, value in environment.items():
            patch.setenv(name, value)
        filesystem("s3://bucket").mkdir("bucket")
        make_stack("s3://bucket/in/a.zarr")
        yield "s3://bucket"
    server.stop()


def test_a_job_on_a_cluster_gives_the_same_bits(bucket, stack, scheduler, tmp_path):
    job = write_job(
        tmp_path,
        f"""
        inputs = "{bucket}/in/*.zarr"
        output = "{bucket}/job/{{stem}}.ome.zarr"
        cluster = {{ chunks = {list(CHUNKS)}, scratch = "{bucket}/scratch" }}
        """,
    )
    assert statuses(run_job(job, scheduler)) == {"a.zarr": "done"}
    np.testing.assert_array_equal(read_stack(f"{bucket}/job/a.ome.zarr"), stack.expected)
    assert filesystem(bucket).find(f"{bucket}/scratch") == []
    assert filesystem(bucket).exists(f"{bucket}/job/job.report.json")
    assert statuses(run_job(job, scheduler)) == {"a.zarr": "up_to_date"}


def test_a_terminated_run_resumes_from_scratch_in_the_store(bucket, stack):
    def run(**options):
        pair = f"{bucket}/in/a.zarr", f"{bucket}/resumed/a.zarr"
        return simplify_stack(*pair, STACK_RECIPE, resources=Resources(chunks=CHUNKS), **options)

    def stop_in_round_two(stage, *_):
        if stage == "round 2":
            raise Terminated

    with pytest.raises(Terminated):
        run(progress=stop_in_round_two)
    assert run().details["resumed"]
    np.testing.assert_array_equal(read_stack(f"{bucket}/resumed/a.zarr"), stack.expected)
    assert filesystem(bucket).ls(f"{bucket}/resumed", detail=False) == ["bucket/resumed/a.zarr"]


def test_scratch_in_a_missing_bucket_is_refused(bucket, stack, tmp_path):
    with pytest.raises(InputError, match="s3://missing"):
        simplify_stack(stack.path, tmp_path / "a.zarr", resources=Resources(scratch="s3://missing"))
