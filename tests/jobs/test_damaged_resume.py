"""A file is deleted, truncated or zeroed between a kill and the resume.

Each test tries one file of each kind, chosen by a seed. STREAMLEV_DAMAGE=all tries every file.
"""

import errno
import multiprocessing
import os
import random
import re
import resource
import shutil
import signal
from collections import defaultdict
from functools import partial

import numpy as np
import pytest
import tifffile
import zarr

from streamlev import (
    Marker,
    Recipe,
    Resources,
    StreamlevError,
    simplify,
    simplify_stack,
    simplify_video,
    verify,
)
from streamlev.engine.scratch.packs import Packs
from tests.support.jobs import VIDEO_RECIPE, make_stack, names_in, read_stack
from tests.support.stack_readers import USES_MRCFILE

FLAT, SLOPED = Recipe(sigma=2), Recipe(sigma=1, slope=300)
SHAPE, CHUNKS = (8, 96, 128), (4, 96, 64)
OUTPUTS = ["o.ome.zarr", "o.zarr", "o.tif", "o.ome.tif", "o.npy", "o.mrc", "o.nii", "o.nii.gz"]
OUTPUTS += ["o.nrrd", "o/"]


def delete(file):
    file.unlink()


def truncate(file):
    os.truncate(file, file.stat().st_size * 2 // 3)


def zero(file, start=0, stop=1):
    """The size and the time stay, as they do after a power cut."""
    status, data = file.stat(), bytearray(file.read_bytes())
    start, stop = int(start * len(data)), int(stop * len(data))
    data[start:stop] = bytes(stop - start)
    file.write_bytes(data)
    os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))


DAMAGES = [delete, truncate, zero, partial(zero, start=0.6, stop=0.7)]


def run_stack(source, target, recipe, chunks=CHUNKS, **options):
    resources = Resources(chunks=chunks, workers=1)
    return simplify_stack(source, target, recipe, resources=resources, **options)


def die_at(run, stage, share, times):
    def progress(now, done, total, unit):
        nonlocal times
        if now == stage and done >= share * total and not (times := times - 1):
            os.kill(os.getpid(), signal.SIGKILL)

    run(progress=progress)


def in_a_process(function, *arguments):
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    process = context.Process(target=function, args=arguments)
    process.start()
    process.join()
    return process.exitcode


def kill(run, stage, share, times=1):
    assert in_a_process(die_at, run, stage, share, times) == -signal.SIGKILL


def victims(folder):
    kinds = defaultdict(list)
    for file in sorted(filter(os.path.isfile, folder.rglob("*"))):
        name = str(file.relative_to(folder))
        kinds[re.sub(r"[0-9a-f]{8,}|(?<!zarr/)\d+", "", name)].append(file)
    if os.environ.get("STREAMLEV_DAMAGE") == "all":
        return [file for files in kinds.values() for file in files]
    return [*map(random.Random(0).choice, kinds.values())]


def published(folder):
    """Each file's bytes. An OME-TIFF is named by a random UUID."""
    files = filter(os.path.isfile, folder.rglob("*"))
    return {file: re.sub(rb"urn:uuid:[-\w]+", b"", file.read_bytes()) for file in files}


def assert_survives_damage(run, folder, *moment):
    folder.mkdir()
    run()
    expected = published(folder)
    shutil.rmtree(folder)
    folder.mkdir()
    kill(run, *moment)
    killed = shutil.copytree(folder, folder.with_name("killed"))
    files = victims(folder)
    assert files
    for file in files:
        for damage in DAMAGES:
            shutil.rmtree(folder)
            shutil.copytree(killed, folder)
            damage(file)
            run()
            assert published(folder) == expected, (file, damage)
            assert len(names_in(folder)) == 1


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    path = tmp_path_factory.mktemp("damage") / "in.zarr"
    samples = make_stack(path, shape=SHAPE)
    zarr.create_array(path, data=samples, chunks=CHUNKS, overwrite=True)
    return path


@pytest.mark.parametrize("name", OUTPUTS)
@USES_MRCFILE
def test_a_damaged_output_is_written_again(source, tmp_path, name):
    # Chunks of whole planes go straight into any format, so a resume keeps what they wrote.
    run = partial(run_stack, source, f"{tmp_path}/out/{name}", FLAT, (4, *SHAPE[1:]))
    assert_survives_damage(run, tmp_path / "out", "writing", 1)


@pytest.mark.parametrize(
    ("recipe", "moment"),
    [(SLOPED, ("round 1", 1)), (FLAT, ("round 1", 1)), (FLAT, ("pyramid level 1", 1))],
)
@pytest.mark.parametrize("chunks", [CHUNKS, (8, 40, 50)])
def test_damaged_scratch_is_made_again(source, tmp_path, recipe, moment, chunks):
    run = partial(run_stack, source, tmp_path / "out/o.ome.zarr", recipe, chunks)
    assert_survives_damage(run, tmp_path / "out", *moment)


def test_a_damaged_copy_of_the_input_is_read_again(stack, tmp_path):
    run = partial(run_stack, stack.path, tmp_path / "out/o.npy", FLAT, (12, 16, 20))
    assert_survives_damage(run, tmp_path / "out", "round 1", 1)
    assert any((tmp_path / "killed").glob("*/*/leveling/*/inputs-*/stack/c"))


@pytest.mark.parametrize(("name", "dtype"), [("o.png", "u1"), ("o.tif", bool)])
def test_a_damaged_picture_is_written_again(tmp_path, name, dtype):
    np.save(tmp_path / "in.npy", np.random.default_rng(0).integers(0, 2, (90, 70)).astype(dtype))
    run = partial(run_stack, tmp_path / "in.npy", tmp_path / "out" / name, FLAT, None)
    assert_survives_damage(run, tmp_path / "out", "writing", 1)


@pytest.mark.parametrize("name", ["o.ome.zarr", "o.ome.tif", "o/"])
def test_a_damaged_series_is_leveled_again(tmp_path, name):
    with tifffile.TiffWriter(tmp_path / "in.ome.tif") as tiff:
        for samples in np.random.default_rng(0).integers(0, 99, (2, 5, 70, 80), np.uint16):
            tiff.write(samples, metadata={"axes": "ZYX"})
    target = f"{tmp_path}/out/{name}"
    run = partial(run_stack, tmp_path / "in.ome.tif", target, FLAT, None, series="all")
    assert_survives_damage(run, tmp_path / "out", "round 1", 1, 2)


def test_a_damaged_video_segment_is_encoded_again(long_clip, tmp_path):
    target, scratch = tmp_path / "out/o.mp4", Resources(scratch=tmp_path / "scratch")
    run = partial(simplify_video, long_clip.path, target, VIDEO_RECIPE, resources=scratch)
    assert_survives_damage(run, tmp_path / "out", "leveling", 0.8)


@pytest.mark.parametrize("name", ["o.zarr", "o.npy"])
def test_only_the_damaged_chunk_is_redone(tmp_path, name, caplog):
    samples, chunks = make_stack(tmp_path / "in.zarr", shape=(48, 64, 128)), (12, 64, 128)
    zarr.create_array(tmp_path / "in.zarr", data=samples, chunks=chunks, overwrite=True)
    run = partial(run_stack, tmp_path / "in.zarr", tmp_path / name, SLOPED, chunks)
    solves = run().details["solves"]
    (tmp_path / name).rename(tmp_path / "whole")
    kill(run, "writing", 1)
    [file] = tmp_path.glob(f".*/*/{name}" + "/c/2/0/0" * name.endswith("zarr"))
    zero(file, 0.6, 0.7)
    assert run().details["solves"] == solves + 1
    assert "1 chunk(s) of the unfinished work are damaged" in caplog.text
    np.testing.assert_array_equal(read_stack(tmp_path / name), simplify(samples, SLOPED))


def other_noise_each_time(block):
    return block + np.random.default_rng().normal(0, 3000, block.shape)


@pytest.mark.parametrize(
    ("stage", "lost"),
    [("round 1", "*/*/leveling/*/inputs-*/marker/c/0/0/0"), ("writing", "*/*/o.zarr/c/0/0/0")],
)
def test_a_marker_that_comes_out_differently_is_not_mixed_with_the_old(
    source, tmp_path, stage, lost
):
    marker, recipe = Marker(other_noise_each_time, reach=0), Recipe(slope=300)
    run = partial(run_stack, source, tmp_path / "o.zarr", recipe, marker_from=marker)
    kill(run, stage, 1)
    [file] = tmp_path.glob(lost)
    file.unlink()
    assert run().details["resumed"]
    assert verify(source, tmp_path / "o.zarr")


def test_a_record_that_is_zeroed_during_a_run_gives_a_clear_error(tmp_path):
    packs, samples = Packs(str(tmp_path)), np.arange(5000)
    packs.make_folders(1)
    packs.write(0, [samples])
    zero(tmp_path / "0/0-0", 0.1, 0.9)
    with pytest.raises(StreamlevError, match="is damaged; run the same command again"):
        packs.read(0, {0: np.empty_like(samples)})


def run_out_of_room(run):
    """A limit on the size of files fails a write as a full disk does: short, and then refused."""
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)

    def progress(stage, *_):
        if stage == "writing":
            resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))

    with pytest.raises(StreamlevError, match=os.strerror(errno.EFBIG).lower() + "; make room"):
        run(progress=progress)


def test_a_full_disk_under_slices_says_so_and_keeps_the_work(source, tmp_path):
    run = partial(run_stack, source, f"{tmp_path}/slices/", FLAT)
    assert in_a_process(run_out_of_room, run) == 0
    stages = set()
    run(progress=lambda stage, *_: stages.add(stage))
    assert stages == {"checking earlier work", "writing"}
    np.testing.assert_array_equal(
        read_stack(tmp_path / "slices"), simplify(read_stack(source), FLAT)
    )
