"""SIGKILL at seeded random moments. STREAMLEV_KILLS=20 runs twenty of each."""

import itertools
import multiprocessing
import os
import random
import shutil
import signal
import tempfile
import threading
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
import zarr

from streamlev import Recipe, Resources, simplify, simplify_stack, simplify_video
from streamlev.errors import Terminated
from streamlev.storage.workspace import Workspace
from tests.support.jobs import CHUNKS, STACK_RECIPE, VIDEO_RECIPE, make_stack, names_in, read_stack

SEEDS = range(int(os.environ.get("STREAMLEV_KILLS", 3)))


def run_stack(source, target, recipe=STACK_RECIPE, **options):
    return simplify_stack(source, target, recipe, resources=Resources(chunks=CHUNKS), **options)


def run_video(source, target, recipe=VIDEO_RECIPE, **options):
    scratch = Resources(scratch=target.parent)
    return simplify_video(source, target, recipe, resources=scratch, **options)


def run_until_killed(run, source, target, step, delay):
    """Die `delay` seconds after a progress report, so that slow machines die in mid-run too."""
    steps = itertools.count()

    def progress(*_):
        if next(steps) == step:
            threading.Timer(delay, os.kill, [os.getpid(), signal.SIGKILL]).start()

    run(source, target, progress=progress)
    os.kill(os.getpid(), signal.SIGKILL)


@cache
def count_steps(run, source, name):
    steps = []
    with tempfile.TemporaryDirectory() as folder:
        run(source, Path(folder, name), progress=lambda *step: steps.append(step))
    # Joining reports each frame, and is over in the time of one step.
    return sum(stage != "joining" or done == 1 for stage, done, *_ in steps)


def kill(run, source, target, seed):
    moment = random.Random(seed)
    step = moment.randrange(count_steps(run, source, f"counted{target.suffix}"))
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    arguments = (run, source, target, step, moment.uniform(0, 0.02))
    victim = context.Process(target=run_until_killed, args=arguments)
    victim.start()
    victim.join()
    assert victim.exitcode == -signal.SIGKILL
    print(f"killed after step {step}, {'after' if target.exists() else 'before'} the rename")


@pytest.mark.parametrize("seed", SEEDS)
def test_a_killed_stack_resumes_to_the_same_samples(any_stack, tmp_path, seed):
    target, run = tmp_path / "out.ome.zarr", partial(run_stack, recipe=any_stack.recipe)
    kill(run, any_stack.path, target, seed)
    if not target.exists():
        assert run(any_stack.path, target).details["resumed"]
        assert names_in(tmp_path) == [target.name]
    np.testing.assert_array_equal(read_stack(target), any_stack.expected)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_killed_video_resumes_to_the_same_bytes(long_clip, tmp_path, seed):
    target = tmp_path / "out.mp4"
    kill(run_video, long_clip.path, target, seed)
    if not target.exists():
        run_video(long_clip.path, target)
        assert names_in(tmp_path) == [target.name]
    assert target.read_bytes() == long_clip.expected.read_bytes()


def terminate(run, source, target, stage, share):
    def progress(now, done, total, unit):
        if now == stage and done >= share * total:
            raise Terminated

    with pytest.raises(Terminated):
        run(source, target, progress=progress)


def test_a_stack_does_not_redo_its_finished_rounds(stack, tmp_path):
    terminate(run_stack, stack.path, tmp_path / "out.zarr", "round 2", 0)
    stages = set()
    run_stack(stack.path, tmp_path / "out.zarr", progress=lambda stage, *_: stages.add(stage))
    assert "round 2" in stages
    assert not stages & {"reading the stack", "round 1"}
    np.testing.assert_array_equal(read_stack(tmp_path / "out.zarr"), stack.expected)


@pytest.mark.parametrize("fits", [True, False])
def test_a_stack_stopped_while_writing_goes_on_without_its_copy(stack, tmp_path, fits):
    target = tmp_path / "out.zarr"
    terminate(run_stack, stack.path, target, "writing", 0)
    assert not [
        path for path in tmp_path.glob(".*/*/leveling/*/inputs-*/**/c/**/*") if path.is_file()
    ]
    [saved] = tmp_path.glob(".*/*/leveling.json")
    if not fits:
        workspace = Workspace(str(saved.parent))
        state = workspace.load("leveling")
        state["plan"]["task_bytes"] = 1 << 60
        workspace.save("leveling", state)
    stages = set()
    run_stack(stack.path, target, progress=lambda stage, *_: stages.add(stage))
    assert (stages == {"checking earlier work", "writing"}) == fits
    np.testing.assert_array_equal(read_stack(target), stack.expected)


@pytest.mark.parametrize("name", ["out.zarr", "out.ome.zarr", "out.tif", "out.npy", "out.nii.gz"])
@pytest.mark.parametrize("is_lost", [False, True])
def test_chunks_that_reached_the_output_are_not_leveled_again(tmp_path, name, is_lost):
    samples = np.random.default_rng(0).integers(0, 64, (96, 64, 128), np.uint16)
    source, target, recipe = tmp_path / "in.zarr", tmp_path / name, Recipe(sigma=1, slope=30)
    zarr.create_array(source, data=samples, chunks=(24, 64, 128))
    resources = Resources(chunks=(24, 64, 128), workers=1)

    def run(source, target, progress):
        return simplify_stack(source, target, recipe, resources=resources, progress=progress)

    terminate(run, source, target, "round 1", 1)
    if is_lost:
        [partial] = (path for path in tmp_path.glob(f".{name}*") if path.is_dir())
        shutil.rmtree(partial)
    stages = set()
    run(source, target, lambda stage, *_: stages.add(stage))
    # A compressed file is written only once all is leveled, so to lose it costs no leveling.
    assert ("round 1" in stages) == (is_lost and name != "out.nii.gz")
    np.testing.assert_array_equal(read_stack(target), simplify(samples, recipe))


def test_a_video_does_not_redo_its_finished_segments(long_clip, tmp_path):
    terminate(run_video, long_clip.path, tmp_path / "out.mp4", "leveling", 0.8)
    assert run_video(long_clip.path, tmp_path / "out.mp4").details["resumed_frames"] == 32
    assert (tmp_path / "out.mp4").read_bytes() == long_clip.expected.read_bytes()


@pytest.mark.parametrize("change", ["input", "recipe"])
def test_a_changed_stack_starts_afresh(stack, tmp_path, change):
    source, target = tmp_path / "in.zarr", tmp_path / "out.zarr"
    make_stack(source, seed=int(change == "input"))
    other = STACK_RECIPE if change == "input" else replace(STACK_RECIPE, sigma=1)
    terminate(lambda *pair, **how: run_stack(*pair, other, **how), source, target, "round 2", 0)
    if change == "input":
        make_stack(source)
    assert not run_stack(source, target).details["resumed"]
    np.testing.assert_array_equal(read_stack(target), stack.expected)


@pytest.mark.parametrize("change", ["input", "recipe", "crf"])
def test_a_changed_video_starts_afresh(long_clip, tmp_path, change):
    source, target = shutil.copy(long_clip.path, tmp_path), tmp_path / "out.mp4"
    terminate(run_video, source, target, "leveling", 0.5)
    if change == "input":
        os.utime(source, (1, 1))
    changes = {"recipe": {"recipe": replace(VIDEO_RECIPE, slope=4)}, "crf": {"crf": 30}}
    assert run_video(source, target, **changes.get(change, {})).details["resumed_frames"] == 0
