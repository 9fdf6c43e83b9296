"""Wherever a job runs, and whichever worker dies, its output is the same."""

import os
import signal
from functools import partial

import numpy as np
import pytest
from distributed import Client

from streamlev import Resources, simplify_stack, simplify_video, verify
from streamlev.media.video.encode.splitter import Splitter
from tests.support.jobs import (
    CHUNKS,
    VIDEO_RECIPE,
    assert_same_timing,
    names_in,
    pictures,
    read_stack,
)


@pytest.mark.parametrize("on_cluster", [False, True])
def test_a_stack_equals_the_definition(any_stack, scheduler, tmp_path, monkeypatch, on_cluster):
    monkeypatch.chdir(tmp_path)  # The workers' folder is another.
    resources = Resources(chunks=CHUNKS, scheduler=scheduler if on_cluster else None, scratch="s")
    source = os.path.relpath(any_stack.path)
    summary = simplify_stack(source, "out.ome.zarr", any_stack.recipe, resources=resources)
    assert summary.details["rounds"] > 1 or any_stack.recipe.preset
    np.testing.assert_array_equal(read_stack("out.ome.zarr"), any_stack.expected)
    assert names_in(tmp_path / "s") == []


def test_a_video_in_segments_keeps_its_frames_its_timing_and_the_promise(
    long_clip, scheduler, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    simplify_video(long_clip.path, "threads.mkv", VIDEO_RECIPE, codec="ffv1")
    # The driver cannot level or encode a frame without this. The workers have their own.
    monkeypatch.delattr(Splitter, "split")
    source, resources = os.path.relpath(long_clip.path), Resources(scheduler=scheduler)
    simplify_video(source, "cluster.mkv", VIDEO_RECIPE, codec="ffv1", resources=resources)
    monkeypatch.undo()

    verdict = verify(long_clip.path, output := tmp_path / "cluster.mkv", VIDEO_RECIPE)
    assert verdict.passed
    assert verdict.changed
    assert pictures(output) == pictures(tmp_path / "threads.mkv")
    assert_same_timing(output, long_clip.path)
    assert names_in(tmp_path) == ["cluster.mkv", "threads.mkv"]


class WorkerKiller:
    """A progress callback that kills one worker process once `stage` is under way."""

    def __init__(self, scheduler, stage):
        with Client(scheduler, set_as_default=False) as client:
            client.wait_for_workers(2)
            self.victim = min(client.run(os.getpid).values())
        self.stage = stage

    def __call__(self, stage, done, total, unit):
        if self.victim and stage == self.stage and 0 < done < total:
            os.kill(self.victim, signal.SIGKILL)
            self.victim = None


def test_a_lost_worker_changes_nothing_in_a_stack(any_stack, scheduler, tmp_path):
    killer = WorkerKiller(scheduler, "round 1" if any_stack.recipe.preset else "round 2")
    resources = Resources(chunks=CHUNKS, scheduler=scheduler)
    simplify_stack(
        any_stack.path,
        tmp_path / "out.zarr",
        any_stack.recipe,
        resources=resources,
        progress=killer,
    )
    assert killer.victim is None
    np.testing.assert_array_equal(read_stack(tmp_path / "out.zarr"), any_stack.expected)
    assert names_in(tmp_path) == ["out.zarr"]


def test_a_lost_worker_changes_nothing_in_a_video(long_clip, scheduler, tmp_path):
    killer, output = WorkerKiller(scheduler, "leveling"), tmp_path / "out.mp4"
    run = partial(simplify_video, recipe=VIDEO_RECIPE, resources=Resources(scheduler=scheduler))
    run(long_clip.path, tmp_path / "undisturbed.mp4")
    run(long_clip.path, output, progress=killer)
    assert killer.victim is None
    assert output.read_bytes() == (tmp_path / "undisturbed.mp4").read_bytes()
    assert_same_timing(output, long_clip.path)
    assert names_in(tmp_path) == ["out.mp4", "undisturbed.mp4"]
