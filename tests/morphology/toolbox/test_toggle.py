import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from streamlev import InputError, binarize, toggle, toolbox
from streamlev.jobs.analysis.binarize import suggest_sigma
from tests.support.pages import f_measure, ink_by_peers, make_page
from tests.support.toolbox_cases import AWKWARD_SHAPES, Case, every_dtype, many_seeds, noise


def plain_dilation(heights, step, reach):
    """One dilation by the wide pyramid, which equation 9 equates with `reach` narrow ones."""
    distance = np.abs(np.indices((2 * reach + 1,) * heights.ndim) - reach).max(axis=0)
    pyramid = -1.0 * step * distance
    return ndimage.grey_dilation(heights * 1.0, structure=pyramid, mode="constant", cval=-np.inf)


@many_seeds
@pytest.mark.parametrize(("levels", "samples"), [(1, 1), (10, 1), (1, 10), (10, 3)])
def test_operators_follow_their_equations_with_exact_ties(seed, levels, samples):
    f, sigma, reach = Case(seed).f * 4, samples / levels, 1 + seed % 3
    heights = f.astype(int) * samples
    high, low = plain_dilation(heights, levels, reach), -plain_dilation(-heights, levels, reach)
    assert_array_equal(toolbox.scaled_dilation(f, sigma, reach), high / samples)
    assert_array_equal(toolbox.scaled_erosion(f, sigma, reach), low / samples)
    rise, fall = high - heights, heights - low
    expected = np.select([rise < fall, rise == fall], [high, heights], low) / samples
    assert_allclose(toggle(f, sigma, reach), expected, rtol=0, atol=0.5)
    assert_array_equal(binarize(f, sigma, reach), rise <= fall, strict=True)


@many_seeds
def test_floats_are_not_rounded(seed):
    f = np.random.default_rng(seed).normal(size=(12, 12))
    high, low = plain_dilation(f, 0.25, 2), -plain_dilation(-f, 0.25, 2)
    assert_allclose(toggle(f, 4, 2), np.where(high - f < f - low, high, low))


@every_dtype
@pytest.mark.parametrize("sigma", [0.1, 2, 10, np.inf])
def test_toggle_is_self_dual_and_stays_in_range(dtype, sigma):
    rng = np.random.default_rng(0)
    for shape in AWKWARD_SHAPES:
        f = noise(rng, shape, dtype)
        flip = np.negative if f.dtype.kind == "f" else np.invert
        result = toggle(f, sigma, 3)
        assert result.dtype == dtype
        assert_array_equal(toggle(flip(f), sigma, 3), flip(result))
        assert not f.size or f.min() <= result.min() <= result.max() <= f.max()


def test_infinite_samples_make_no_nan():
    f = np.float32([0, np.inf, np.inf, 3, -np.inf, 1, 2])
    assert not np.isnan(toggle(f, 1, 2)).any()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("page", [{}, {"noise": 0}, {"noise": 5}, {"font_size": 60}], ids=str)
def test_binarize_beats_otsu_under_uneven_light(seed, page):
    seen, truth = make_page(seed, **page)
    ours = f_measure(~binarize(seen, suggest_sigma(seen), 15), truth)
    assert ours > max(0.9, f_measure(ink_by_peers(seen)["Otsu"], truth))


@pytest.mark.parametrize("deviation", [0, 0.6, 1, 3])
def test_a_blank_page_stays_blank(deviation):
    page = np.random.default_rng(0).normal(220, deviation, (200, 200)).round().astype(np.uint8)
    assert binarize(page, suggest_sigma(page), 15).mean() > 0.999


@pytest.mark.parametrize(("sigma", "iterations"), [(0, 1), (-1, 1), (1, -1), (1, 1.5)])
def test_bad_arguments_are_refused(sigma, iterations):
    with pytest.raises(InputError, match=r"(sigma|iterations) must be"):
        toggle(np.zeros((3, 3)), sigma, iterations)
