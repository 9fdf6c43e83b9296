import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from streamlev import InputError, markers
from tests.support.toolbox_cases import AWKWARD_SHAPES, Case, every_dtype, many_seeds, noise


def plain_gaussian(array, sigmas):
    """The kernel's arithmetic, in its order."""
    total = array.astype(np.promote_types(array.dtype, np.float32))
    for axis, sigma in enumerate(sigmas):
        reach, length = int(4 * sigma + 0.5), array.shape[axis]
        bell = np.exp(-0.5 * (np.arange(1, reach + 1) / sigma) ** 2)
        weights = (bell / (1 + 2 * bell.sum())).astype(total.dtype)
        change = np.zeros_like(total)
        for distance in range(reach, 0, -1):
            before = total.take(np.arange(length) - distance, axis, mode="clip")
            after = total.take(np.arange(length) + distance, axis, mode="clip")
            change += weights[distance - 1] * ((before + after) - (total + total))
        total = change + total
    return (total if array.dtype.kind == "f" else total.round()).astype(array.dtype)


def plain_opening(array, footprint):
    values = array.astype(np.float64)
    eroded = ndimage.minimum_filter(values, footprint=footprint, mode="constant", cval=np.inf)
    return ndimage.maximum_filter(eroded, footprint=footprint, mode="constant", cval=-np.inf)


def footprints(element, radii):
    offsets = np.meshgrid(*(np.arange(-r, r + 1) for r in radii), indexing="ij")
    if element == "box":
        yield np.ones(offsets[0].shape, bool)
    elif element == "disk":
        yield sum((x / (r or 1)) ** 2 for x, r in zip(offsets, radii, strict=True)) <= 1 + 1e-9
    else:
        for direction in itertools.product(*[(-1, 0, 1) if r else (0,) for r in radii]):
            if any(direction) or not any(radii):
                line = np.zeros(offsets[0].shape, bool)
                reach = min(itertools.compress(radii, direction), default=0)
                for step in range(-reach, reach + 1):
                    line[tuple(np.add(radii, np.multiply(step, direction)))] = True
                yield line


@pytest.mark.parametrize("dtype", ["bool", "uint8", "int8", "uint16", "int16", "int32", "float32"])
def test_gaussian_equals_its_plain_twin(dtype):
    rng = np.random.default_rng(0)
    for shape, sigmas in [((9, 12, 37), (1, 2, 1.5)), ((20, 7), (2, 1)), ((6, 9, 16), (1, 0, 3))]:
        array = noise(rng, shape, dtype)
        assert_array_equal(markers.gaussian(array, sigmas), plain_gaussian(array, sigmas))


@every_dtype
@pytest.mark.parametrize("shape", AWKWARD_SHAPES)
def test_gaussian_is_scipys_rounded(dtype, shape):
    rng = np.random.default_rng(1)
    array, sigmas = noise(rng, shape, dtype), rng.choice([0, 0.4, 2, 9], len(shape))
    result = markers.gaussian(array, sigmas)
    assert result.dtype == dtype
    exact = ndimage.gaussian_filter(array.astype(np.float64), sigmas, mode="nearest")
    assert_allclose(
        result, exact, rtol=0, atol={"float32": 1e-4, "float64": 1e-12}.get(dtype, 0.51)
    )


@every_dtype
def test_gaussian_keeps_a_constant_exactly(dtype):
    for value in noise(np.random.default_rng(2), 8, dtype):
        assert (markers.gaussian(np.full((5, 6, 20), value), 1.7) == value).all()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_gaussian_keeps_infinities_and_makes_no_nan(dtype):
    array = np.zeros((20, 40), dtype)
    array[5, 5:8] = np.inf, -np.inf, np.finfo(dtype).max
    result = markers.gaussian(array, 1)
    assert_array_equal(result[5, 5:8], array[5, 5:8])
    assert np.isfinite(result).sum() == array.size - 2
    assert not result[:, 12:].any()


@every_dtype
@pytest.mark.parametrize("shape", AWKWARD_SHAPES)
def test_median_equals_a_sort(dtype, shape):
    rng = np.random.default_rng(3)
    array = noise(rng, shape, dtype)
    for radii in (np.ones(len(shape), int), rng.integers(0, 4, len(shape))):
        result = markers.median(array, radii)
        assert result.dtype == dtype
        assert_array_equal(result, ndimage.median_filter(array, 2 * radii + 1, mode="nearest"))


@every_dtype
@pytest.mark.parametrize("element", ["box", "disk", "lines"])
def test_opening_and_closing_equal_their_definitions(dtype, element):
    rng = np.random.default_rng(4)
    for shape in AWKWARD_SHAPES[:-1]:
        array = noise(rng, shape, dtype)
        radii = tuple(rng.integers(0, 4 if len(shape) == 3 else 12, len(shape)).tolist())
        probes = list(footprints(element, radii))
        opened = np.max([plain_opening(array, probe) for probe in probes], axis=0)
        closed = -np.max([plain_opening(-array.astype(float), probe) for probe in probes], axis=0)
        assert_array_equal(markers.opening(array, radii, element=element), opened)
        assert_array_equal(markers.closing(array, radii, element=element), closed)


@many_seeds
def test_alternating_filter_absorbs_finer_ones_and_is_idempotent(seed):
    f = Case(seed).f
    fine = markers.closing(markers.opening(f, 1), 1)
    coarse = markers.alternating(f, 2)
    assert_array_equal(coarse, markers.closing(markers.opening(fine, 2), 2))
    assert_array_equal(markers.alternating(fine, 2), coarse)
    assert_array_equal(markers.alternating(coarse, 2), coarse)


@every_dtype
@pytest.mark.parametrize("height", [0, 1, 200, 2**31 + 5, 1e30])
def test_lowered_and_raised_saturate(dtype, height):
    array = noise(np.random.default_rng(5), 50, dtype)
    if array.dtype.kind == "f":
        low, high = array - height, array + height
    else:
        ends = (0, 1) if dtype == "bool" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        low, high = (np.clip(array + float(shift), *ends) for shift in (-height, height))
    assert_array_equal(markers.lowered(array, height), low.astype(dtype), strict=True)
    assert_array_equal(markers.raised(array, height), high.astype(dtype), strict=True)


@pytest.mark.parametrize(
    "name",
    ["gaussian", "median", "opening", "closing", "alternating", "area", "volume", "dynamics"],
)
def test_other_axes_are_filtered_one_by_one_in_any_layout(name):
    marker = getattr(markers, name)
    array = noise(np.random.default_rng(6), (2, 9, 3, 8, 2), "uint16")
    awkward = np.asfortranarray(array.astype(">u2"))
    awkward.flags.writeable = False
    result = marker(awkward, 2, axes=(3, -4))
    for a, b, c in np.ndindex(2, 3, 2):
        assert_array_equal(result[a, :, b, :, c], marker(array[a, :, b, :, c], 2))
    assert marker(array[:, :0], 2, axes=(1, 3)).shape == (2, 0, 3, 8, 2)
    assert not np.shares_memory(marker(array, 0, axes=(1, 3)), array)


def test_sizes_follow_the_order_of_axes():
    array = noise(np.random.default_rng(7), (9, 9), "uint8")
    assert_array_equal(markers.median(array, (2, 0), axes=(1, 0)), markers.median(array, (0, 2)))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda f: markers.gaussian(f, -1), "sigma must be a number, 0 or more"),
        (lambda f: markers.gaussian(f, (1, 2, 3)), "3 values for 2 axes"),
        (lambda f: markers.gaussian(f, 1e9), "at most"),
        (lambda f: markers.gaussian(f * np.nan, 1), "NaN"),
        (lambda f: markers.median(f, 1.5), "whole number"),
        (lambda f: markers.median(f, 500), "smaller radius"),
        (lambda f: markers.opening(f, 1, element="disc"), "Did you mean 'disk'"),
        (lambda f: markers.area(f, 4, connectivity=0), "connectivity"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call(np.zeros((4, 4), np.uint8))
