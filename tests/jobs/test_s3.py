"""Inputs, outputs and scratch on moto's S3 server."""

import logging

import numpy as np
import pytest
import zarr
from distributed import Client

from streamlev import InputError, Resources, simplify_stack
from streamlev.errors import Terminated
from streamlev.storage.destination import Destination
from streamlev.storage.locations import filesystem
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


def test_objects_that_were_lost_before_a_resume_are_made_again(bucket, stack, caplog):
    files, folder = filesystem(bucket), f"{bucket}/damaged"

    def run(**options):
        pair = f"{bucket}/in/a.zarr", f"{folder}/a.zarr"
        return simplify_stack(
            *pair, STACK_RECIPE, resources=Resources(chunks=(12, 48, 60)), **options
        )

    def stop_when_written(stage, done, total, unit):
        if stage == "writing" and done == total:
            raise Terminated

    with pytest.raises(Terminated):
        run(progress=stop_when_written)
    files.rm_file(f"{folder}/a.zarr/c/0/0/0")
    for record in files.glob(f"{folder}/**/records/0/1-*"):
        files.pipe_file(record, bytes(files.size(record)))
    assert run().details["resumed"]
    assert "2 chunk(s) of the unfinished work are damaged" in caplog.text
    np.testing.assert_array_equal(read_stack(f"{folder}/a.zarr"), stack.expected)


def test_scratch_in_a_missing_bucket_is_refused(bucket, stack, tmp_path):
    with pytest.raises(InputError, match="s3://missing"):
        simplify_stack(stack.path, tmp_path / "a.zarr", resources=Resources(scratch="s3://missing"))


def write(target, value, *, overwrite=False):
    """A small array, without the many requests of a whole job."""
    with Destination(target, [], overwrite).staged() as (location, _):
        zarr.create_array(location, data=np.full((4, 4), value, np.uint8))


def objects(url):
    files = filesystem(url)
    return {path: files.cat_file(path) for path in files.find(url)}


def test_names_are_not_glob_patterns(bucket):
    write(f"{bucket}/glob/scan1.zarr", 1)
    write(target := f"{bucket}/glob/scan[1].zarr", 2)
    before = objects(f"{bucket}/glob/scan1.zarr")
    scratch = Resources(scratch=f"{bucket}/glob/s*?")
    simplify_stack(np.full((4, 4), 3, np.uint8), target, overwrite=True, resources=scratch)
    assert read_stack(target).max() == 3
    assert objects(f"{bucket}/glob") == before | objects(target)


def test_a_job_takes_an_input_that_exists_for_its_name(bucket, tmp_path):
    for name in ("scan[1]", "scan1"):
        zarr.create_array(f"{bucket}/literal/{name}.zarr", shape=(4, 4), dtype="u1")
    job = write_job(tmp_path, f"inputs = '{bucket}/literal/scan[1].zarr'\noutput = 'out/{{name}}'")
    assert statuses(run_job(job, dry_run=True)) == {"scan[1].zarr": "to_do"}


def test_overwrite_refuses_a_group_and_what_a_user_added(bucket):
    zarr.open_group(f"{bucket}/own/group.zarr").create_array("raw", shape=(4, 4), dtype="u1")
    write(f"{bucket}/own/image.zarr", 1)
    filesystem(bucket).pipe_file(f"{bucket}/own/image.zarr/tables/cells.csv", b"mine")
    before = objects(f"{bucket}/own")
    for name, stranger in [("group.zarr", "raw/zarr.json"), ("image.zarr", "tables/cells.csv")]:
        with pytest.raises(InputError, match=stranger):
            write(f"{bucket}/own/{name}", 2, overwrite=True)
    assert objects(f"{bucket}/own") == before


@pytest.mark.parametrize("source", ["s3a://bucket/in/a.zarr", "simplecache::s3://bucket/in/a.zarr"])
def test_an_input_is_safe_by_any_url(bucket, source):
    with pytest.raises(InputError, match="overlaps the input"):
        Destination(f"{bucket}/in/a.zarr/", [source], overwrite=True).check()


def test_an_input_that_the_caller_opened_is_safe(bucket):
    opened = zarr.open(f"{bucket}/in/a.zarr", mode="r")
    with pytest.raises(InputError, match="the input"):
        simplify_stack(opened, f"{bucket}/in/a.zarr", overwrite=True)


def test_ctrl_c_while_writing_keeps_the_old_output(bucket):
    def write_and_stop():
        with Destination(target, [], overwrite=True).staged() as (location, _):
            zarr.create_array(location, shape=(4, 4), dtype="u1")
            raise KeyboardInterrupt

    write(target := f"{bucket}/old/a.zarr", 1)
    before = objects(f"{bucket}/old")
    with pytest.raises(KeyboardInterrupt):
        write_and_stop()
    assert objects(f"{bucket}/old") == before


@pytest.mark.parametrize("error", [KeyboardInterrupt, ConnectionError])
def test_a_stop_while_copying_leaves_the_new_output_whole(bucket, monkeypatch, caplog, error):
    write(target := f"{bucket}/{error.__name__}/a.zarr", 1)
    files, errors = filesystem(bucket), [error]

    def copy(*paths, copy=files.cp_file):
        if errors:
            raise errors.pop()
        copy(*paths)

    monkeypatch.setattr("streamlev.storage.remote_output.filesystem", lambda _: files)
    monkeypatch.setattr(files, "cp_file", copy)
    with pytest.raises(error):
        write(target, 2, overwrite=True)
    whole = target if error is KeyboardInterrupt else caplog.messages[-1].split()[-1]
    assert read_stack(whole).min() == 2
    write(target, 3, overwrite=error is KeyboardInterrupt)
    assert objects(target.rpartition("/")[0]) == objects(target)


def test_runs_with_different_scratch_do_not_share_an_output(bucket, tmp_path):
    def run(scratch, **options):
        resources = Resources(scratch=tmp_path / scratch)
        simplify_stack(np.ones((4, 4)), f"{bucket}/busy/a.zarr", resources=resources, **options)

    with pytest.raises(InputError, match="another run"):
        run("first", progress=lambda *_: run("second", overwrite=True))
