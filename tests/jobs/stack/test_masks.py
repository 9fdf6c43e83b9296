"""Missing voxels are no one's neighbour, feed no marker, and come out as they went in."""

import math

import numpy as np
import pytest

from streamlev import InputError, Recipe, Resources, simplify_stack
from streamlev.media.stack.model import Extra, Stack
from streamlev.media.stack.views import InMemory
from tests.support.jobs import marker_for, verify_stack
from tests.support.oracle import plain_level

MARKERS = [
    {"sigma": 1},
    {"sigma": (0, 0.6, 2)},
    {"marker": "median"},
    {"marker": "alternating", "radius": 1},
    {"marker": "lowered", "height": 20},
]


def plain_fill(samples, missing, reach):
    """Each missing voxel from the nearest sample along x, else y, else z; the earlier in a tie."""
    samples, missing = np.where(missing, 0, samples), missing.copy()
    for axis in reversed(range(samples.ndim)):
        known = ~missing
        for index in map(tuple, np.argwhere(missing)):
            for offset in sorted(range(-reach[axis], reach[axis] + 1), key=abs):
                at = (*index[:axis], index[axis] + offset, *index[axis + 1 :])
                if 0 <= at[axis] < samples.shape[axis] and known[at]:
                    samples[index], missing[index] = samples[at], False
                    break
    return samples


def plain_simplify(samples, missing, recipe):
    recipe = recipe.for_stack()
    build = marker_for(recipe, samples.ndim)
    marker = build.of_array(plain_fill(samples, missing, build.reach))
    if recipe.max_error < math.inf:
        wide = samples.astype(float)
        marker = marker.clip(wide - recipe.max_error, wide + recipe.max_error)
    marker = np.where(missing, samples, marker)
    return plain_level(samples, marker, recipe.connectivity, recipe.slope, missing=missing)


def random_gaps(rng, shape):
    """Specks, and a box that is often wider than a marker's reach."""
    missing = rng.random(shape) < rng.choice([0.02, 0.3, 0.8])
    missing[tuple(slice(*sorted(rng.integers(0, size + 1, 2))) for size in shape)] = True
    return missing


def with_no_data(samples, no_data):
    axes = "ZYX"[-samples.ndim :]
    return Stack(InMemory(samples), axes, extras={Extra.NO_DATA: no_data})


@pytest.mark.parametrize("seed", range(30))
def test_chunked_equals_whole_equals_the_definition(seed, tmp_path):
    rng = np.random.default_rng(seed)
    dtype = np.dtype(["f4", "u1", "u2", "f4", "i4", "f8"][seed % 6])
    shape = tuple(rng.integers(5, 22, 3))
    samples, missing = rng.integers(0, 200, shape).astype(dtype), random_gaps(rng, shape)
    rule = {
        "slope": rng.choice([0, 2.5, 7]),
        "max_error": rng.choice([math.inf, 30]),
        "connectivity": int(rng.integers(1, 4)),
    }
    recipe = Recipe(**MARKERS[seed % 5], **rule)
    if dtype.kind == "f" and seed % 2:
        source = samples = np.where(missing, np.nan, samples)
    else:
        source = np.ma.array(samples, mask=missing)
    expected = plain_simplify(samples, missing, recipe)
    for name, chunks in (("whole.npy", None), ("chunked.npy", rng.integers(4, 12, 3).tolist())):
        resources = Resources(chunks=chunks, workers=1)
        simplify_stack(source, tmp_path / name, recipe, axes="ZYX", resources=resources)
        np.testing.assert_array_equal(np.load(tmp_path / name), expected, strict=True)
    assert verify_stack(source, tmp_path / name, axes="ZYX", resources=resources, **rule).passed


@pytest.mark.parametrize(
    ("dtype", "no_data"), [("i2", -32768), ("u1", 255), ("f4", -9999), ("i8", -(2**40))]
)
def test_a_no_data_value_does_not_bleed(dtype, no_data, tmp_path):
    samples = np.full((6, 30, 30), 50, dtype)
    samples[random_gaps(np.random.default_rng(1), samples.shape)] = no_data
    if dtype == "f4":
        samples[0, :3] = np.nan
    source = with_no_data(samples, no_data)
    simplify_stack(source, tmp_path / "out.npy", Recipe(slope=99), resources=Resources(chunks=16))
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), samples, strict=True)


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_no_sample_is_leveled_onto_the_no_data_value(dtype, tmp_path):
    samples = np.random.default_rng(2).choice([-3, -1, 0, 1, 3], (20, 20)).astype(dtype)
    source, target = with_no_data(samples, 0), tmp_path / "out.npy"
    simplify_stack(source, target, Recipe(marker="lowered", height=1, slope=9))
    assert np.array_equal(np.load(target) == 0, samples == 0)
    assert verify_stack(source, target, slope=9).passed


def test_verify_finds_a_changed_mask():
    samples = np.ones((4, 5, 6), np.float32)
    samples[1, 2, 3] = np.nan
    filled, holed = np.nan_to_num(samples, nan=1), samples.copy()
    holed[2, 0, 0] = np.nan
    for result, place in ((filled, (1, 2, 3)), (holed, (2, 0, 0))):
        verdict = verify_stack(samples, result, axes="ZYX")
        assert not verdict.passed
        assert (verdict.mask_changed.count, *verdict.mask_changed.first.values()) == (1, *place)


def test_an_own_marker_may_lack_only_what_the_input_lacks(tmp_path):
    rng = np.random.default_rng(3)
    samples, marker = rng.random((2, 9, 12), np.float32)
    samples[2:5, 3] = marker[2:4, 3] = np.nan
    simplify_stack(samples, tmp_path / "out.npy", marker_from=marker)
    expected = plain_level(samples, marker, missing=np.isnan(samples))
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), expected)
    marker[7, 1] = np.nan
    with pytest.raises(InputError, match="holds NaN at y=7, x=1, where the input has a sample"):
        simplify_stack(samples, tmp_path / "other.npy", marker_from=marker)
