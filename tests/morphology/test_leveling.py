import numpy as np
import pytest
from scipy import ndimage
from skimage.morphology import reconstruction

from streamlev import InputError, is_leveling, level
from streamlev.morphology import leveling
from tests.support.leveling_cases import DTYPES, random_pair, random_samples, random_slope, spiral
from tests.support.oracle import plain_level, plain_step

# Widths around one vector, one tile and neither; heights and depths past one tile.
SIZES = [1, 2, 3, 7, 8, 9, 17, 33, 63, 64, 65, 70, 129]


def random_case(seed, dtype):
    rng = np.random.default_rng(seed)
    shape = rng.choice(SIZES, rng.integers(1, 5))
    while shape.prod() > 20_000:
        shape[rng.integers(len(shape))] = rng.integers(1, 4)
    axes = rng.permutation(len(shape))[: rng.integers(1, min(len(shape), 3) + 1)].tolist()
    if len(shape) <= 3 and rng.random() < 0.6:
        axes = None
    return *random_pair(rng, tuple(shape), dtype), {"slope": random_slope(rng, dtype), "axes": axes}


@pytest.mark.parametrize("connectivity", [1, 2, 3])
@pytest.mark.parametrize("dtype", DTYPES)
def test_level_equals_the_plain_loop(dtype, connectivity):
    for seed in range(40):
        reference, marker, rule = random_case(seed, dtype)
        result = level(reference, marker, connectivity=connectivity, **rule)
        assert result.dtype == reference.dtype
        assert np.array_equal(result, plain_level(reference, marker, connectivity, **rule)), seed
        assert is_leveling(reference, result, connectivity=connectivity, **rule), seed


@pytest.mark.parametrize("dtype", ["uint8", "int16", "uint32", "float32"])
def test_the_queue_gives_the_same_bits_as_sweeps(dtype, monkeypatch):
    for seed in range(60):
        reference, marker, rule = random_case(seed, dtype)
        results = set()
        for visits in (0, 2, 1e6):
            monkeypatch.setattr(leveling, "_VISITS_PER_PIECE", visits)
            results.add(level(reference, marker, connectivity=1 + seed % 3, **rule).tobytes())
        assert len(results) == 1, seed


@pytest.mark.parametrize("connectivity", [1, 2, 3])
@pytest.mark.parametrize(("dtype", "width"), [("uint8", 2049), ("uint8", 4200), ("float64", 600)])
def test_values_cross_tiles_along_every_axis(dtype, width, connectivity):
    rng = np.random.default_rng(width)
    for shape in [(2, 3, width), (35, 67, 70)]:
        reference, marker = rng.integers(0, 9, (2, *shape)).astype(dtype)
        marker[rng.random(shape) > 0.05] = 0
        expected = plain_level(reference, marker, connectivity)
        assert np.array_equal(level(reference, marker, connectivity=connectivity), expected)


@pytest.mark.parametrize("connectivity", [1, 2, 3])
@pytest.mark.parametrize("dtype", ["uint8", "int16", "float64"])
def test_slope_zero_equals_two_reconstructions(dtype, connectivity):
    footprint = ndimage.generate_binary_structure(3, connectivity)
    for seed in range(5):
        reference = np.random.default_rng(seed).integers(0, 200, (6, 20, 70)).astype(dtype)
        marker = ndimage.gaussian_filter(reference, 1.5)
        seeds = np.minimum(ndimage.grey_dilation(marker, footprint=footprint), reference)
        opened = reconstruction(seeds, reference, "dilation", footprint)
        seeds = np.maximum(ndimage.grey_erosion(marker, footprint=footprint), opened)
        expected = reconstruction(seeds, opened, "erosion", footprint)
        assert np.array_equal(level(reference, marker, connectivity=connectivity), expected), seed


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_the_highest_level_fills_a_spiral(dtype):
    reference, marker = spiral(300, dtype)
    assert np.array_equal(level(reference, marker), np.minimum(reference, marker.max()))


@pytest.mark.parametrize("dtype", DTYPES)
def test_is_leveling_notices_one_moved_sample(dtype):
    verdicts = set()
    for seed in range(40):
        reference, marker, rule = random_case(seed, dtype)
        result = level(reference, marker, **rule)
        rng = np.random.default_rng(seed)
        result.flat[rng.integers(result.size)] = random_samples(rng, (), dtype)
        expected = np.array_equal(plain_step(reference, result, **rule), result)
        assert is_leveling(reference, result, **rule) == expected, seed
        verdicts.add(expected)
    assert verdicts == {True, False}


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_tolerance_equals_the_plain_loop_and_is_checked_without_the_marker(dtype):
    needed = 0
    for seed in range(20):
        reference, marker, rule = random_case(seed, dtype)
        tolerance = [1, 2.5, 0.1, 7][seed % 4]
        result = level(reference, marker, tolerance=tolerance, **rule)
        expected = plain_level(reference, marker, tolerance=tolerance, **rule)
        assert np.array_equal(result, expected), seed
        assert is_leveling(reference, result, tolerance=tolerance, **rule), seed
        needed += not is_leveling(reference, result, **rule)
    assert needed


@pytest.mark.parametrize("seed", range(5))
def test_with_a_tolerance_each_steep_step_is_in_the_source_less_twice_the_tolerance(seed):
    reference, marker = np.random.default_rng(seed).integers(0, 40, (2, 9, 20, 30), np.uint8)
    result = level(reference, marker, slope=6, tolerance=3)
    for axis in range(3):
        before, after = (np.diff(each.astype(int), axis=axis) for each in (reference, result))
        is_steep = np.abs(after) > 6
        assert (before * np.sign(after) - np.abs(after))[is_steep].min() == -6


@pytest.mark.parametrize("visits", [0, 64])
@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32"])
def test_each_frame_can_have_limits_of_its_own(dtype, visits, monkeypatch):
    monkeypatch.setattr(leveling, "_VISITS_PER_PIECE", visits)
    for seed in range(24):
        rng = np.random.default_rng(seed)
        shape = (*rng.choice([1, 2, 5, 19], 2), rng.choice([3, 70]))
        reference, marker = random_pair(rng, shape, dtype)
        slope, tolerance = rng.integers(0, 5, (2, shape[0], 1, 1))
        rule = leveling.Rule((0, 1, 2), 1 + seed % 3, slope, tolerance=tolerance)
        leveler = leveling.Leveler(rule.tolerant(reference, marker), rule)
        result = leveler.settle(leveler.step(marker))
        expected = plain_level(reference, marker, rule.connectivity, slope, tolerance=tolerance)
        assert np.array_equal(result, expected), seed
        assert not leveling.violations(reference, result, rule).any(), seed


def test_is_leveling_does_not_round_the_result():
    assert not is_leveling(np.uint8([5, 5]), [5.0, 5.25])
    assert is_leveling(np.uint8([1, 9]), [1, 8])
    assert is_leveling(np.uint8([1, 9]), np.float16([1, 8]))


@pytest.mark.parametrize(
    "disguise",
    [
        lambda a: a.astype(">u2"),
        np.asfortranarray,
        lambda a: np.repeat(a, 2, axis=2)[..., ::2],
        lambda a: a[::-1].copy()[::-1],
        lambda a: np.frombuffer(b"x" + a.tobytes(), a.dtype, offset=1).reshape(a.shape),
    ],
    ids=["big-endian", "fortran", "strided", "reversed", "read-only and unaligned"],
)
def test_memory_layout_does_not_matter_and_inputs_are_kept(disguise):
    plain = np.random.default_rng(0).integers(0, 1000, (2, 4, 9, 40), np.uint16)
    reference, marker = map(disguise, plain.copy())
    result = level(reference, marker, slope=3)
    assert result.dtype == reference.dtype
    assert np.array_equal(result, plain_level(*plain, slope=3))
    assert np.array_equal([reference, marker], plain)


@pytest.mark.parametrize("shape", [(0,), (0, 5), (3, 0, 4), (2, 3, 0)])
def test_empty_arrays(shape):
    empty = np.zeros(shape, np.int16)
    assert level(empty, empty.astype(float)).shape == shape
    assert is_leveling(empty, empty)


def test_a_float_marker_is_rounded():
    assert level(np.uint8([0, 9, 0]), [2.6, 2.6, 255.4], slope=255).tolist() == [3, 3, 255]


@pytest.mark.parametrize(
    ("reference", "marker", "options", "cause"),
    [
        ([1.0, np.nan], [1.0, 1.0], {}, r"reference holds NaN at \(1,\)"),
        (np.uint8([1, 2]), [np.nan, 1], {}, "marker holds NaN"),
        (np.uint8([1, 2]), [1, 2, 3], {}, "marker has shape"),
        (np.uint8([1, 2]), [1, 256], {}, "holds 256"),
        (np.uint8([1, 2]), [-0.6, 1], {}, "holds -1"),
        (np.int32([1, 2]), np.float32([2**31, 1]), {}, "cannot"),
        (np.uint8([1, 2]), [np.inf, 1], {}, "holds inf"),
        (np.float32([1, 2]), [1e300, 1], {}, "holds 1e"),
        ([True, False], [2, 0], {}, "holds 2"),
        (np.uint8([1, 2]), [1j, 1], {}, "real numbers"),
        (np.int64([1, 2]), [1, 2], {}, "dtype int64"),
        ([1.0], [1.0], {"slope": -1}, "slope"),
        ([1.0], [1.0], {"slope": np.nan}, "slope"),
        ([1.0], [1.0], {"tolerance": -1}, "tolerance"),
        ([1.0], [1.0], {"connectivity": 4}, "connectivity"),
        ([1.0], [1.0], {"axes": [1]}, "not all axes"),
        ([1.0], [1.0], {"axes": [0, -1]}, "twice"),
        (np.zeros((1, 1, 1, 1)), np.zeros((1, 1, 1, 1)), {}, "1 to 3 axes"),
    ],
)
def test_bad_input_names_its_cause(reference, marker, options, cause):
    with pytest.raises(InputError, match=cause):
        level(reference, marker, **options)
