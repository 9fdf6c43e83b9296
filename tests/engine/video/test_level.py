import itertools
import subprocess
import sys
import threading
import tracemalloc
from contextlib import suppress
from functools import partial

import numpy as np
import pytest

from streamlev import InputError, Recipe, Resources, is_leveling, level, markers, simplify_frames
from streamlev.engine.runners.runner import open_threads
from streamlev.engine.video.budget import WindowPlan
from streamlev.engine.video.level import level_frames
from streamlev.engine.video.schedule import Schedule
from streamlev.jobs.fitting import frame_marker
from streamlev.jobs.frame_limits import frame_rule


def noisy_clip(seed, frames=30, shape=(12, 20)):
    """Still structure, which carries values through time, under noise."""
    rng = np.random.default_rng(seed)
    return (rng.integers(0, 30, shape) + rng.integers(0, 12, (frames, *shape))).astype(np.uint8)


def stream(clip, recipe, **resources):
    return np.stack(list(simplify_frames(clip, recipe, resources=Resources(**resources))))


def random_recipe(seed, **fixed):
    rng = np.random.default_rng(seed)
    drawn = {
        "sigma": (rng.choice([0, 0.4, 1]), 2, 2),
        "slope": rng.integers(3),
        "max_error": rng.choice([6, 255]),
        "connectivity": rng.integers(1, 4),
        "window": rng.integers(1, 9),
        "lookahead": rng.integers(5),
        "segment": rng.choice([1, 2, 5, 7, 12, 100]),
        "tolerance": rng.choice([0, 1, 2]),
    }
    return Recipe(**drawn | fixed)


@pytest.mark.parametrize("seed", range(30))
def test_an_open_horizon_gives_one_leveling_across_every_seam(seed):
    clip, recipe = noisy_clip(seed, frames=10 + seed % 9), random_recipe(seed)
    result = stream(clip, recipe)
    rule = {name: getattr(recipe, name) for name in ("connectivity", "slope", "tolerance")}
    assert is_leveling(clip, result, **rule)
    # It errs toward keeping detail: each sample lies between the exact result and the source.
    exact = stream(clip, random_recipe(seed, exact=True))
    assert (np.minimum(exact, clip) <= result).all()
    assert (result <= np.maximum(exact, clip)).all()
    assert np.abs(result.astype(int) - clip).max() <= recipe.max_error


def test_a_closed_horizon_removes_still_detail_and_levels_each_window():
    clip = noisy_clip(0)
    settings = {"sigma": (0, 2, 2), "slope": 0, "max_error": 255, "window": 5, "lookahead": 1}
    closed = stream(clip, Recipe(**settings, horizon="closed"))
    opened = stream(clip, Recipe(**settings, horizon="open"))
    assert np.abs(closed.astype(int) - clip).mean() > np.abs(opened.astype(int) - clip).mean()
    assert all(is_leveling(clip[n : n + 5], closed[n : n + 5]) for n in range(0, 30, 5))


@pytest.mark.parametrize("chunks", [None, (7, 5, 9)])
def test_exact_equals_level_on_the_whole_clip(chunks):
    clip = noisy_clip(1, frames=45)
    result = stream(clip, Recipe(sigma=1.5, slope=1, max_error=255, exact=True), chunks=chunks)
    assert np.array_equal(result, level(clip, markers.gaussian(clip, 1.5), slope=1))


def test_exact_equals_level_with_the_default_marker():
    clip = noisy_clip(2, frames=21, shape=(40, 48))
    recipe = Recipe(exact=True, max_error=255).for_video()
    marker = markers.motion(clip, recipe.radius, recipe.strength)
    assert np.array_equal(stream(clip, recipe), level(clip, marker, slope=recipe.slope))


@pytest.mark.parametrize(
    "recipe", [Recipe(slope=1), random_recipe(3, window=7), random_recipe(4, horizon="closed")]
)
def test_workers_chunks_and_scratch_do_not_change_the_output(recipe, tmp_path):
    clip = noisy_clip(3, frames=26, shape=(32, 40))
    expected = stream(clip, recipe, workers=1)
    assert not np.array_equal(expected, clip)
    assert np.array_equal(stream(clip, recipe, workers=9), expected)
    for scratch in (None, tmp_path):
        cut = stream(clip, recipe, workers=2, chunks=(4, 17, 25), scratch=scratch)
        assert np.array_equal(cut, expected)


def test_neither_side_of_a_stream_shares_memory_with_the_window():
    clip, recipe = noisy_clip(11, frames=50), Recipe(sigma=1, window=4)

    def one_buffer():
        buffer = np.empty_like(clip[0])
        for frame in clip:
            buffer[:] = frame
            yield buffer

    output = simplify_frames(one_buffer(), recipe)
    for frame, expected in zip(output, stream(clip, recipe), strict=True):
        assert np.array_equal(frame, expected)
        frame[:] = 0


@pytest.mark.parametrize(
    ("shape", "recipe", "resources", "reserved", "is_resident"),
    [
        ((1620, 1920), {}, {}, 40e6, True),
        ((1620, 1920), {}, {}, 400e6, False),
        ((3240, 3840), {}, {}, 0, False),
        ((90, 90), {"exact": True}, {}, 0, False),
        ((90, 90), {}, {"scratch": "named"}, 0, False),
        ((1620, 1920), {}, {"memory": "1GB"}, 0, False),
    ],
)
def test_only_a_small_window_stays_in_memory(shape, recipe, resources, reserved, is_resident):
    recipe, resources = Recipe(**recipe).for_video(), Resources(**{"memory": "3GB"} | resources)
    frame, marker = (np.empty(shape, np.uint8),), frame_marker(recipe, 8)
    with open_threads(2) as runner:
        plan = WindowPlan(frame, marker, Schedule.of(recipe), resources, runner, int(reserved))
    assert plan.is_resident == is_resident


def test_a_window_in_memory_holds_a_few_windows_however_long_the_clip():
    frames, recipe = itertools.cycle(noisy_clip(10, shape=(256, 256))), Recipe(sigma=0.5)
    stream([next(frames)], recipe)  # Loads the kernels.
    two = Resources(workers=2)
    tracemalloc.start()
    try:
        assert sum(1 for _ in simplify_frames(itertools.islice(frames, 600), recipe, resources=two))
        assert tracemalloc.get_traced_memory()[1] < 300 * 256 * 256
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("seed", range(12))
def test_segments_leveled_apart_equal_one_pass(seed, tmp_path):
    clip, horizon = noisy_clip(seed, frames=14 + seed), ["open", "open", "closed"][seed % 3]
    recipe = random_recipe(seed, segment=[3, 7][seed % 2], horizon=horizon).for_video()
    marker, schedule, apart = frame_marker(recipe, 8), Schedule.of(recipe), []
    with open_threads(2) as runner:
        for start in range(0, len(clip), recipe.segment):
            first = max(start - schedule.context(marker.reach[0]), 0)
            apart += level_frames(
                zip(clip[first:]),
                marker,
                partial(frame_rule, recipe, 8),
                schedule,
                runner=runner,
                scratch=str(tmp_path),
                resources=Resources(),
                first=first,
                wanted=range(start, start + recipe.segment),
            )
    assert np.array_equal([plane for (plane,), _ in apart], stream(clip, recipe))


def test_levels_count_eight_bits_at_any_depth():
    clip = noisy_clip(4).astype(np.uint16) * 20
    recipe = Recipe(sigma=2, slope=2, max_error=3)
    result = np.stack(list(simplify_frames(clip, recipe, depth=10)))
    assert np.abs(result.astype(int) - clip).max() == 12
    assert is_leveling(clip, result, slope=8)
    assert not is_leveling(clip, result, slope=7)


def test_frames_come_out_in_the_form_that_they_went_in():
    luma, chroma, recipe = noisy_clip(5, 4), noisy_clip(6, 4, (6, 10)), Recipe(sigma=1)
    planes = list(simplify_frames(zip(luma, chroma, strict=True), recipe))
    assert np.array_equal([frame[1] for frame in planes], stream(chroma, recipe))
    colour = stream(np.stack([luma, luma[::-1], luma], axis=-1), recipe)
    assert np.array_equal(colour[..., 1], stream(luma[::-1], recipe))
    assert list(simplify_frames([])) == []


def test_an_endless_stream_holds_bounded_scratch_and_stops_cleanly(tmp_path):
    drawn = itertools.count()
    frames = (frame for frame, _ in zip(itertools.cycle(noisy_clip(7)), drawn, strict=False))
    output = simplify_frames(frames, Recipe(sigma=0.5), resources=Resources(scratch=tmp_path))
    assert len(list(itertools.islice(output, 400))) == 400
    assert len([*tmp_path.glob("*/*/*/reference0/c.*")]) in range(1, 90)
    output.close()
    assert next(drawn) < 490
    assert not [*tmp_path.iterdir()]
    assert not [t for t in threading.enumerate() if t.name.startswith("streamlev")]


def test_a_bad_frame_is_named_and_scratch_is_removed(tmp_path):
    frames = [*noisy_clip(8), np.zeros((3, 3), np.uint8)]
    with pytest.raises(InputError, match=r"frame 30 is uint8 \(3, 3\)"):
        stream(frames, Recipe(), scratch=tmp_path)
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize(
    ("frame", "depth", "cause"),
    [
        (np.zeros((4, 4), np.float32), None, "must be uint8 or uint16"),
        (np.full((4, 4), 1024, np.uint16), 10, "needs more than 10 bits"),
        (np.zeros((4, 4), np.uint8), 10, "cannot have depth 10"),
        (None, None, "frame 0"),
    ],
)
def test_frames_that_cannot_be_video_are_refused(frame, depth, cause):
    with pytest.raises(InputError, match=cause):
        list(simplify_frames([frame], depth=depth))


def test_a_stalled_source_cannot_keep_a_stream_open(tmp_path):
    released = threading.Event()

    def camera():
        yield from noisy_clip(9, frames=45)
        released.wait()

    output = simplify_frames(camera(), Recipe(sigma=0.5), resources=Resources(scratch=tmp_path))
    next(output)
    output.close()
    released.set()
    assert not [*tmp_path.iterdir()]


@pytest.mark.parametrize("window", [1, 16])
def test_a_window_comes_out_while_the_source_is_at_most_a_window_further(window):
    recipe, released = Recipe(radius=1, window=window, lookahead=2), threading.Event()

    def camera():
        yield from noisy_clip(9, frames=2 * window + 3)
        assert released.wait(60)

    output = simplify_frames(camera(), recipe)
    assert len(list(itertools.islice(output, window))) == window
    released.set()
    assert len(list(output)) == window + 3


def test_a_stream_left_open_at_exit_removes_its_scratch(tmp_path):
    script = """
import itertools, sys, numpy, streamlev
frames = itertools.repeat(numpy.zeros((64, 64), "u1"))
resources = streamlev.Resources(scratch=sys.argv[1])
stream = streamlev.simplify_frames(frames, streamlev.Recipe(sigma=1), resources=resources)
next(stream)
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, check=True)
    assert (done.stderr, [*tmp_path.iterdir()]) == (b"", [])


def test_scratch_holds_a_few_windows_however_long_the_clip(tmp_path):
    def size():
        while True:
            # A file may be renamed while they are counted.
            with suppress(FileNotFoundError):
                return sum(file.stat().st_size for file in tmp_path.rglob("*") if file.is_file())

    frames = itertools.islice(itertools.cycle(noisy_clip(10, shape=(64, 64))), 700)
    output = simplify_frames(frames, Recipe(sigma=0.5), resources=Resources(scratch=tmp_path))
    sizes = [size() for n, _ in enumerate(output) if n % 10 == 0]
    assert max(sizes) < 150 * 64 * 64 * 1.2
