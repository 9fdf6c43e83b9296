"""What the papers prove of levelings and their scale spaces."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from skimage.morphology import local_maxima, local_minima

from streamlev import InputError, flat_zones, is_leveling, level, markers, scale_space, toolbox
from tests.support.toolbox_cases import Case, is_between, is_nested, limit


@pytest.fixture(params=range(24))
def case(request):
    return Case(request.param)


@pytest.fixture(params=[0, 2])
def rule(request, case):
    return case.rule | {"slope": request.param}


def test_leveling_is_idempotent_in_reference_and_in_marker(case, rule):
    g = level(case.f, case.marker, **rule)
    assert_array_equal(level(g, case.marker, **rule), g)
    assert_array_equal(level(case.f, g, **rule), g)


def test_leveling_is_self_dual(case, rule):
    assert_array_equal(level(~case.f, ~case.marker, **rule), ~level(case.f, case.marker, **rule))


def test_leveling_is_a_strong_filter(case):
    g = level(case.f, case.marker, **case.rule)
    between = case.rng.integers(np.minimum(case.f, g), np.maximum(case.f, g) + 1).astype(np.uint8)
    assert_array_equal(level(between, case.marker, **case.rule), g)
    assert (level(np.maximum(case.f, case.landscape(1)), case.marker, **case.rule) >= g).all()


def test_leveling_commutes_with_a_change_of_light(case):
    tone = np.sort(case.rng.integers(0, 256, 256)).astype(np.uint8)
    expected = tone[level(case.f, case.marker, **case.rule)]
    assert_array_equal(level(tone[case.f], tone[case.marker], **case.rule), expected)


@pytest.mark.parametrize("extrema", [local_maxima, local_minima])
def test_leveling_makes_no_new_extrema(case, extrema):
    g = level(case.f, markers.gaussian(case.f, 1), **case.rule)
    before, after = (extrema(array, footprint=case.footprint) for array in (case.f, g))
    assert after.any() or np.ptp(g) == 0
    assert all(before[extremum].any() for extremum in case.components(after))


def test_a_leveling_of_a_leveling_is_a_leveling(case, rule):
    twice = level(level(case.f, case.marker, **rule), case.landscape(2), **rule)
    assert is_leveling(case.f, twice, **rule)


def test_supremum_infimum_and_centre_are_levelings(case, rule):
    family = [level(case.f, case.landscape(sigma), **rule) for sigma in (1, 2, 3)]
    centre = toolbox.centre(case.f, iter(family))
    assert_array_equal(toolbox.supremum(family), np.max(family, axis=0))
    assert_array_equal(toolbox.infimum(family), np.min(family, axis=0))
    for combined in (toolbox.supremum(family), toolbox.infimum(family), centre):
        assert is_leveling(case.f, combined, **rule)
    assert all(is_between(centre, case.f, member) for member in family)


def test_lower_and_upper_levelings_are_the_halves_of_the_algorithm(case):
    f, m = case.f, case.marker
    lower = limit(lambda g: np.maximum(g, np.minimum(f, case.dilate(g))), m)
    upper = limit(lambda g: np.minimum(g, np.maximum(f, case.erode(g))), m)
    assert_array_equal(toolbox.lower_leveling(f, m, **case.rule), lower)
    assert_array_equal(toolbox.upper_leveling(f, m, **case.rule), upper)


def test_reconstructions_are_the_limits_of_geodesic_steps(case):
    f, m = case.f, case.marker
    opened = limit(lambda g: np.minimum(f, case.dilate(g)), np.minimum(f, m))
    closed = limit(lambda g: np.maximum(f, case.erode(g)), np.maximum(f, m))
    assert_array_equal(toolbox.opening_by_reconstruction(f, m, **case.rule), opened)
    assert_array_equal(toolbox.closing_by_reconstruction(f, m, **case.rule), closed)


def test_two_marker_leveling_keeps_touched_grains_and_fills_enclosed_pores(case):
    low, high = np.sort([case.marker, case.landscape(1)], axis=0)
    g = toolbox.two_marker_leveling(case.f, low, high, **case.rule)
    for grey in range(1, 31):
        touching, enclosed = case.dilate(high) >= grey, case.erode(low) >= grey
        grains = [grain for grain in case.components(case.f >= grey) if touching[grain].any()]
        pores = [pore for pore in case.components(case.f < grey) if enclosed[pore].all()]
        assert_array_equal(g >= grey, np.any([np.zeros_like(g), *grains, *pores], axis=0))
    assert is_leveling(case.f, g, **case.rule)
    assert_array_equal(toolbox.two_marker_leveling(g, low, high, **case.rule), g)
    assert_array_equal(toolbox.two_marker_leveling(~case.f, ~high, ~low, **case.rule), ~g)
    same = toolbox.two_marker_leveling(case.f, low, low, **case.rule)
    assert_array_equal(same, level(case.f, low, **case.rule))


@pytest.mark.parametrize("radius", [1, 2])
def test_viscous_leveling_is_the_limit_of_its_operators(case, radius):
    def step(g):
        alpha = np.maximum(g, markers.opening(case.dilate(g), radius))
        beta = np.minimum(g, markers.closing(case.erode(g), radius))
        return np.maximum(np.minimum(case.f, alpha), beta)

    g = toolbox.viscous_leveling(case.f, case.marker, radius, **case.rule)
    assert_array_equal(g, limit(step, case.marker))
    assert_array_equal(toolbox.viscous_leveling(~case.f, ~case.marker, radius, **case.rule), ~g)
    assert_array_equal(toolbox.viscous_leveling(g, case.marker, radius, **case.rule), g)


def test_zones_are_nested_along_a_cascade(case, rule):
    blurs = (markers.gaussian(case.f, sigma) for sigma in (0.7, 1.5, 3))
    scales = scale_space(case.f, blurs, **rule)
    assert len(scales) == 3
    for fine, coarse in itertools.combinations([case.f, *scales], 2):
        assert is_leveling(fine, coarse, **rule)
        assert is_nested(flat_zones(fine, **rule), flat_zones(coarse, **rule))


def test_a_cascade_of_flat_levelings_is_a_semigroup(case):
    family = [case.landscape(sigma) for sigma in (1, 2, 3)]
    scales = scale_space(case.f, family, **case.rule)
    for m, n in itertools.product(range(3), repeat=2):
        again = scale_space(scales[m], family[: n + 1], **case.rule)[-1]
        assert_array_equal(again, scales[max(m, n)])


def test_growing_slopes_level_each_other(case):
    slopes = [0, 1, 3]
    scales = toolbox.slope_scale_space(case.f, case.marker, slopes, **case.rule)
    for fine, coarse in itertools.combinations(range(3), 2):
        assert is_between(scales[fine], case.f, scales[coarse])
        again = level(scales[fine], case.marker, slope=slopes[coarse], **case.rule)
        assert_array_equal(again, scales[coarse])


def test_weaker_extensive_operators_level_each_other(case):
    scales = toolbox.viscous_scale_space(case.f, case.marker, range(3), **case.rule)
    assert_array_equal(scales[0], level(case.f, case.marker, **case.rule))
    for fine, coarse in itertools.combinations(range(3), 2):
        assert is_between(scales[fine], case.f, scales[coarse])
    for radius in (1, 2):
        finer, g = scales[radius - 1 : radius + 1]
        assert_array_equal(toolbox.viscous_leveling(finer, g, radius, **case.rule), g)


def test_the_pyramid_is_a_semigroup_of_levelings(case):
    fine, coarse = toolbox.pyramid(case.f, [1, 2], **case.rule)
    assert is_leveling(case.f, fine, **case.rule)
    assert is_leveling(fine, coarse, **case.rule)
    assert_array_equal(toolbox.pyramid(fine, [1, 2], **case.rule)[-1], coarse)
    assert_array_equal(toolbox.pyramid(coarse, [1], **case.rule)[-1], coarse)


def test_dynamics_markers_are_self_dual_and_grade_a_pyramid(case):
    mild, harsh = (markers.dynamics(case.f, height, **case.rule) for height in (2, 5))
    assert_array_equal(markers.dynamics(~case.f, 2, **case.rule), ~mild)
    assert is_between(mild, case.f, harsh)
    direct = level(case.f, harsh, **case.rule)
    assert_array_equal(scale_space(case.f, [mild, harsh], **case.rule)[-1], direct)
    assert_array_equal(scale_space(case.f, [harsh, mild], **case.rule)[-1], direct)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda f: toolbox.two_marker_leveling(f, f + 1, f), "must not cross"),
        (lambda f: toolbox.lower_leveling(f, f[0]), "shape"),
        (lambda f: toolbox.supremum([]), "no levelings"),
        (lambda f: toolbox.slope_scale_space(f, f, [2, 1]), "small to large"),
        (lambda f: toolbox.pyramid(f, 3), "must be a list"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call(np.zeros((4, 4), np.uint8))
