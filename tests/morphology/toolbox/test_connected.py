"""Zones, attribute filters, extrema and watersheds, against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.sparse.csgraph import connected_components
from skimage import segmentation
from skimage.morphology import local_maxima

from streamlev import flat_zones, is_leveling, level, markers, toolbox
from streamlev.morphology.toolbox.segmentation import watershed
from tests.support.toolbox_cases import (
    AWKWARD_SHAPES,
    Case,
    every_dtype,
    is_nested,
    limit,
    many_seeds,
    noise,
)


def filtered_by_thresholds(case, keeps):
    result = np.full_like(case.f, case.f.min())
    for grey in range(case.f.min() + 1, case.f.max() + 1):
        for grain in case.components(case.f >= grey):
            if keeps(case.f[grain].astype(int) - grey + 1):
                result[grain] = grey
    return result


@many_seeds
@pytest.mark.parametrize("slope", [0, 1.5])
def test_flat_zones_are_the_components_of_the_graph_of_small_steps(seed, slope):
    case = Case(seed)
    places, values = np.indices(case.shape).reshape(len(case.shape), -1), case.f.ravel() * 1.0
    apart = np.abs(places[:, :, None] - places[:, None])
    near = (apart.max(axis=0) <= 1) & (apart.sum(axis=0) <= case.connectivity)
    _, expected = connected_components(near & (np.abs(values[:, None] - values) <= slope))
    assert_array_equal(flat_zones(case.f, slope=slope, **case.rule).ravel(), expected + 1)


def test_flat_zones_survive_the_limits_of_a_type():
    assert flat_zones(np.float32([np.inf, np.inf, 0, -np.inf]), slope=9).tolist() == [1, 1, 2, 3]
    assert flat_zones(np.int32([-(2**31), 2**31 - 1, 2**31 - 2]), slope=1).tolist() == [1, 2, 2]


@many_seeds
def test_jump_zones_flood_from_the_lowest_free_sample(seed):
    case = Case(seed)
    expected = np.zeros(case.shape, int)
    while (free := expected == 0).any():
        lowest = np.where(free, case.f, 255).argmin()
        reachable = case.components(free & (case.f <= case.f.flat[lowest] + 3))
        expected[next(zone for zone in reachable if zone.flat[lowest])] = expected.max() + 1
    zones = toolbox.jump_zones(case.f, 3, **case.rule)
    assert_array_equal(zones, expected)
    assert is_nested(flat_zones(case.f, **case.rule), zones)


@many_seeds
@pytest.mark.parametrize("radius", [0, 1])
def test_grains_are_the_components_of_the_dilated_set(seed, radius):
    case = Case(seed)
    dots = case.rng.random(case.shape) < 0.04
    expected, _ = ndimage.label(ndimage.maximum_filter(dots, 2 * radius + 1), case.footprint)
    assert_array_equal(toolbox.grains(dots, radius, **case.rule), expected * dots)


@many_seeds
@pytest.mark.parametrize("size", [0, 5, 40.5, 1e6])
def test_area_and_volume_filters_judge_each_grain_at_each_level(seed, size):
    case = Case(seed)
    by_area = filtered_by_thresholds(case, lambda heights: heights.size >= size)
    by_volume = filtered_by_thresholds(case, lambda heights: heights.sum() >= size)
    assert_array_equal(toolbox.area_opening(case.f, size, **case.rule), by_area)
    assert_array_equal(toolbox.area_opening(by_area, size, **case.rule), by_area)
    assert_array_equal(toolbox.area_closing(~case.f, size, **case.rule), ~by_area)
    assert_array_equal(toolbox.volume_opening(case.f, size, **case.rule), by_volume)
    assert_array_equal(toolbox.volume_closing(~case.f, size, **case.rule), ~by_volume)


@many_seeds
def test_volume_opening_of_floats_is_the_limit_of_fine_integers(seed):
    case = Case(seed)
    fine = toolbox.volume_opening(case.f.astype(np.int32) * 1000, 12_000, **case.rule)
    assert_allclose(toolbox.volume_opening(case.f * 1.0, 12, **case.rule), fine / 1000, atol=0.0011)


@every_dtype
@pytest.mark.parametrize("marker", [markers.area, markers.volume])
def test_area_and_volume_markers_are_levelings_already(dtype, marker):
    rng = np.random.default_rng(0)
    for shape in AWKWARD_SHAPES:
        array = noise(rng, shape, dtype)
        if array.dtype.kind == "f" and array.size > 9:
            array.flat[:4] = np.inf, np.inf, -np.inf, -np.inf
        result = marker(array, 6)
        assert result.dtype == dtype
        assert is_leveling(array, result)


@many_seeds
@pytest.mark.parametrize("height", [0, 2])
def test_extended_extrema_are_those_of_the_h_transform(seed, height):
    case = Case(seed)
    cut = limit(lambda g: np.minimum(case.f, case.dilate(g)), case.f - float(height))
    expected = local_maxima(cut, footprint=case.footprint)
    for array in (case.f, case.f.astype(np.float32)):
        assert_array_equal(toolbox.extended_maxima(array, height, **case.rule), expected)
    assert_array_equal(toolbox.extended_minima(~case.f, height, **case.rule), expected)


@many_seeds
def test_leveling_by_dynamics_keeps_the_strong_bright_peaks_and_no_others(seed):
    case, height = Case(seed), 3
    g = level(case.f, markers.dynamics(case.f, height, **case.rule), **case.rule)
    for peak in case.components(local_maxima(case.f, footprint=case.footprint)):
        top = int(case.f[peak][0])
        if top > np.median(case.f) + 1:
            hill = next(hill for hill in case.components(case.f > top - height) if hill[peak].all())
            assert (g[peak] == top).all() == (case.f[hill].max() == top)


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(
    "segment",
    [
        lambda g: toolbox.segment_by_zones(g, 30, slope=3),
        lambda g: toolbox.segment_by_toggle(g, 1, 2, 30),
    ],
    ids=["zones", "toggle"],
)
def test_segmentation_finds_noisy_objects(ndim, segment):
    truth = np.zeros((24,) * (ndim - 1) + (60,), int)
    truth[(slice(5, 19),) * (ndim - 1) + (slice(6, 24),)] = 1
    truth[(slice(5, 19),) * (ndim - 1) + (slice(34, 54),)] = 2
    seen = np.choose(truth, [40, 200, 140]) + np.random.default_rng(1).normal(0, 6, truth.shape)
    f = seen.astype(np.uint8)
    labels = segment(level(f, markers.gaussian(f, 2)))
    assert set(labels.flat) == {1, 2, 3}
    interior = ndimage.minimum_filter(truth, 3) == ndimage.maximum_filter(truth, 3)
    assert is_nested(truth[interior], labels[interior])
    assert is_nested(labels[interior], truth[interior])


def test_without_a_seed_everything_is_one_region():
    f = Case(0).f
    assert (toolbox.segment_by_zones(f, f.size + 1) == 1).all()
    assert (toolbox.segment_by_toggle(f, 1, 1, 255) == 1).all()


@pytest.mark.parametrize("connectivity", [1, 2, 3])
@pytest.mark.parametrize("dtype", ["uint16", "int32", "float32"])
@pytest.mark.parametrize("shape", [(300,), (40, 50), (12, 14, 16), (1, 40, 1)], ids=str)
def test_the_watershed_equals_that_of_scikit_image(shape, dtype, connectivity):
    rng = np.random.default_rng(0)
    seeds = rng.integers(1, 9, shape, np.int32) * (rng.random(shape) < 0.1)
    # Its heap orders equal seeds by chance, so there are none.
    relief = rng.permutation(seeds.size).reshape(shape).astype(dtype)
    expected = segmentation.watershed(relief, seeds, min(connectivity, len(shape)))
    assert_array_equal(watershed(relief, seeds, connectivity), expected)


def test_seeds_share_a_plateau_evenly():
    seeds = np.int32([1, 0, 0, 0, 0, 0, 0, 2])
    assert watershed(np.zeros(8, np.uint8), seeds, 1).tolist() == [1, 1, 1, 1, 2, 2, 2, 2]


@pytest.mark.parametrize("dtype", ["int8", "int16", "int32"])
def test_the_regions_do_not_depend_on_the_sign_of_the_type(dtype):
    f = np.random.default_rng(0).integers(np.iinfo(dtype).min, np.iinfo(dtype).max, (20, 30), dtype)
    f[:2], f[-2:] = np.iinfo(dtype).min, np.iinfo(dtype).max
    expected = toolbox.segment_by_zones(f.astype(np.float64), 30)
    assert_array_equal(toolbox.segment_by_zones(f, 30), expected)
