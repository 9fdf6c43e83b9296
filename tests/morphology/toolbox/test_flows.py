import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from streamlev import InputError, level, markers, pde
from tests.support.toolbox_cases import Case, is_between, many_seeds


def radii(shape, spacing=1):
    places = np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) // 2
    return np.linalg.norm(places * spacing, axis=-1)


def plain_leveling_step(f, u, dt):
    """Scheme 9 with the sign of `u − f`, then equation 10."""
    padded, inner = np.pad(u, 1, mode="edge"), (slice(1, -1),) * u.ndim
    differences = [
        np.roll(padded, shift, axis)[inner] - u for axis in range(u.ndim) for shift in (1, -1)
    ]
    up = np.sqrt(sum(np.maximum(d, 0) ** 2 for d in differences))
    down = np.sqrt(sum(np.minimum(d, 0) ** 2 for d in differences))
    return np.where(u < f, np.minimum(u + dt * up, f), np.maximum(u - dt * down, f))


@pytest.mark.parametrize("shape", [(81,), (81, 81), (35, 35, 35)])
@pytest.mark.parametrize("scale", [0.3, 4.5, 12])
def test_a_cone_dilates_and_erodes_to_within_one_grid_step(shape, scale):
    r = radii(shape)
    assert np.abs(pde.dilate(-r, scale) + np.maximum(r - scale, 0)).max() < 1
    assert np.abs(pde.erode(r, scale) - np.maximum(r - scale, 0)).max() < 1
    cap = np.sqrt(np.maximum(scale**2 - r**2, 0))
    by_sphere = np.where(r < scale / math.sqrt(2), cap, scale * math.sqrt(2) - r)
    assert np.abs(pde.dilate(-r, scale, element="sphere") - by_sphere).max() < 1
    assert_array_equal(pde.dilate(-r, scale, element="segment"), scale - r)


def test_spacing_keeps_the_disk_round():
    r = radii((41, 161), (1, 0.25))
    assert np.abs(pde.dilate(-r, 8, spacing=(1, 0.25)) + np.maximum(r - 8, 0)).max() < 1


@many_seeds
@pytest.mark.parametrize("element", ["disk", "sphere", "segment"])
def test_dilation_raises_the_volume_and_erosion_lowers_it(seed, element):
    f = Case(seed).f
    grown = [pde.dilate(f, scale, element=element) for scale in (0, 0.5, 1, 2)]
    shrunk = [pde.erode(f, scale, element=element) for scale in (0, 0.5, 1, 2)]
    assert (np.diff([pde.volume(u) for u in grown]) > 0).all()
    assert (np.diff([pde.volume(u) for u in shrunk]) < 0).all()
    assert (np.diff(grown, axis=0) >= 0).all()
    if element == "disk":
        assert_allclose([grown[-1].max(), shrunk[-1].min()], [f.max(), f.min()], atol=1e-12)


@many_seeds
def test_the_leveling_flow_follows_the_papers_scheme(seed):
    case = Case(seed)
    u = case.marker * 1.0
    for _ in range(8):
        u = plain_leveling_step(case.f, u, 1 / 8)
    assert_allclose(pde.level(case.f, case.marker, time=1, step=1 / 8), u, rtol=0, atol=1e-12)


@many_seeds
def test_the_leveling_flow_only_nears_the_reference(seed):
    case = Case(seed)
    scales = pde.scale_space(case.f, case.marker, [0, 0.1, 1, 2.7, math.inf])
    assert_array_equal(scales[0], case.marker)
    assert (np.diff([pde.distance(case.f, u) for u in scales]) < 0).all()
    assert all(map(is_between, scales[1:], scales, [case.f] * 4))
    assert_array_equal(pde.level(-1.0 * case.f, -1.0 * case.marker, time=0.1), -scales[1])


@many_seeds
@pytest.mark.parametrize("gain", [8, 2**27])
def test_the_flow_rests_within_half_a_grey_level_of_a_leveling(seed, gain):
    f = Case(seed).f * float(gain)
    u = pde.level(f, markers.gaussian(f, 2))
    assert np.abs(level(f, u) - u).max() < 0.5
    assert np.abs(f - u).max() > gain / 2


@pytest.mark.parametrize(("ndim", "stable"), [(2, 1 / 4), (3, 1 / 6)])
def test_the_default_step_is_the_largest_stable_one(ndim, stable):
    f = np.random.default_rng(0).random((5,) * ndim)
    assert_array_equal(pde.dilate(f, 1), pde.dilate(f, 1, step=stable))
    with pytest.raises(InputError, match="stable"):
        pde.level(f, f, step=stable * 1.01)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda f: pde.dilate(f, -1), "scale must be"),
        (lambda f: pde.dilate(f, 1, element="cube"), "unknown element"),
        (lambda f: pde.dilate(f + np.inf, 1), "too large"),
        (lambda f: pde.dilate(f, 1, spacing=0), "above 0"),
        (lambda f: pde.level(f, f * np.nan), "NaN"),
        (lambda f: pde.level(f, f[0]), "shape"),
        (lambda f: pde.scale_space(f, f, [2, 1]), "small to large"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call(np.zeros((4, 4)))


def test_empty_and_flat_arrays_rest_at_once():
    assert pde.level(np.zeros((0, 3)), np.zeros((0, 3))).shape == (0, 3)
    assert (pde.level(np.eye(4), np.full((4, 4), 7)) == 7).all()
