"""A user's own function as the marker."""

import tracemalloc
from functools import partial

import dask.array as da
import numpy as np
import pytest
from distributed import Client
from numpy.testing import assert_array_equal
from scipy import ndimage

from streamlev import (
    InputError,
    Marker,
    Recipe,
    Resources,
    denoise,
    simplify,
    simplify_stack,
    verify,
)
from streamlev.engine.memory import BASELINE
from streamlev.errors import Terminated
from streamlev.jobs.stack import function_marker
from tests.support.oracle import plain_level
from tests.support.stack_makers import noise

SAMPLES = noise((2, 14, 40, 45), "uint16") // 100
RULE = Recipe(slope=3)
median = partial(ndimage.median_filter, size=(3, 5, 5))


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setitem(function_marker._TILES, 3, (8, 16, 32))


def run(folder, marker, source=SAMPLES, progress=lambda *_: None, **resources):
    options = {"axes": "CZYX", "marker_from": marker, "overwrite": True, "progress": progress}
    summary = simplify_stack(
        source, folder / "out.npy", RULE, resources=Resources(**resources), **options
    )
    return np.load(folder / "out.npy"), summary


def test_a_local_function_gives_the_leveling_of_its_whole_result(tmp_path):
    marker = Marker(median, reach=(1, 2, 2))
    expected = np.stack([plain_level(volume, median(volume), slope=3) for volume in SAMPLES])
    assert_array_equal(run(tmp_path, marker, chunks=(5, 17, 20))[0], expected)
    assert_array_equal(simplify(SAMPLES, RULE, axes="CZYX", marker_from=marker), expected)
    lazy = simplify(da.from_array(SAMPLES, 9), RULE, axes="CZYX", marker_from=marker, lazy=True)
    assert_array_equal(lazy[1, 7], expected[1, 7])
    assert verify(SAMPLES, denoise(SAMPLES, axes="CZYX", marker_from=marker), axes="CZYX")


def test_a_lambda_runs_on_a_client(scheduler, tmp_path):
    marker = Marker(lambda block: ndimage.uniform_filter(block.astype(float), 3), reach=1)
    with Client(scheduler, set_as_default=False) as client:
        on_cluster, _ = run(tmp_path, marker, chunks=20, scheduler=client)
    assert_array_equal(on_cluster, run(tmp_path, marker)[0])


def test_a_function_that_looks_too_far_still_gives_one_result_under_any_chunks(tmp_path):
    marker = Marker(lambda block: np.full(block.shape, block.mean()), reach=0)
    assert_array_equal(run(tmp_path, marker, chunks=7)[0], run(tmp_path, marker)[0])


def test_a_random_function_runs_once_a_tile_and_still_gives_a_leveling(tmp_path):
    rng, calls = np.random.default_rng(0), []

    def scramble(block):
        calls.append(block.shape)
        block[:] = rng.integers(0, 600, block.shape)
        return block

    result, _ = run(tmp_path, Marker(scramble, reach=2), chunks=9, workers=1)
    assert len(calls) == 2 * 2 * 3 * 2
    assert verify(SAMPLES, result, RULE, axes="CZYX")


def test_a_result_beyond_the_dtype_is_clipped_and_gaps_are_filled_for_the_function():
    overshoot = Marker(lambda block: 3.0 * block - 200, reach=0)
    ramp = np.arange(256, dtype=np.uint8)
    expected = np.clip(3.0 * ramp - 200, 0, 255)
    assert_array_equal(simplify(ramp, Recipe(slope=255), marker_from=overshoot), expected)
    holed = np.where(SAMPLES[0] < 9, np.nan, SAMPLES[0])
    result = simplify(holed, RULE, axes="ZYX", marker_from=Marker(median, reach=2))
    assert_array_equal(np.isnan(result), np.isnan(holed))


@pytest.mark.parametrize(("size", "is_resumed"), [(3, True), (5, False)])
def test_only_the_same_function_resumes(tmp_path, size, is_resumed):
    def stop(stage, *_):
        if stage == "round 1":
            raise Terminated

    def marker(size):
        return Marker(lambda block: ndimage.median_filter(block, size), reach=2)

    np.save(source := tmp_path / "in.npy", SAMPLES)
    with pytest.raises(Terminated):
        run(tmp_path, marker(3), source, stop, chunks=20)
    result, summary = run(tmp_path, marker(size), source, chunks=20)
    assert summary.details["resumed"] == is_resumed
    assert_array_equal(result, run(tmp_path, marker(size))[0])


def test_the_functions_memory_counts_toward_the_budget(tmp_path, monkeypatch):
    monkeypatch.setitem(function_marker._TILES, 3, (32, 64, 64))
    source = np.tile(SAMPLES[:1], (1, 5, 5, 5))
    budget = {"memory": BASELINE + 15_000_000, "workers": 1}
    run(tmp_path, marker := Marker(lambda block: block * 0.5 + 1, reach=2))
    tracemalloc.start()
    try:
        simplify_stack(
            source[0], tmp_path / "big.npy", marker_from=marker, resources=Resources(**budget)
        )
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 15e6
    with pytest.raises(InputError, match="too little"):
        run(tmp_path, Marker(median, reach=2, bytes_per_voxel=1000), source, **budget)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Marker(lambda block: block[1:], 1), r"returned shape \(7, 15, 24\) for a block"),
        (lambda: Marker(lambda block: None, 1), "returned None"),
        (lambda: Marker(lambda block: block * np.nan, 1), "holds NaN"),
        (lambda: Marker(median, (1, 1)), "reach has 2 values for 3 axes"),
        (lambda: Marker(median, -1), "reach must be"),
        (lambda: Marker("median", 1), "takes a function"),
        (lambda: median, r"Marker\(function, reach"),
    ],
)
def test_a_bad_marker_is_named_and_leaves_nothing(tmp_path, make, message):
    with pytest.raises(InputError, match=message):
        run(tmp_path, make(), workers=1)
    assert not list(tmp_path.iterdir())
