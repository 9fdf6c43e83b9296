"""Soft noise, uneven noise, spikes, stripes and few photons: what is found, and what is gained."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, signal
from skimage import data as pictures

from streamlev import denoise, markers, measure_noise
from streamlev.denoising.audit.yardstick import Yardstick
from streamlev.denoising.noise.model import NoiseModel, noise_from_json
from streamlev.denoising.noise.spikes import Spikes
from streamlev.denoising.stack.marker import Denoiser
from streamlev.denoising.stack.volume import factors_by_place
from streamlev.grid import grow, within
from streamlev.morphology.markers.fitted import MarkerContext
from tests.support import detectors
from tests.support.detectors import KINDS
from tests.support.noisy import balls, texture
from tests.support.plain_denoise import spikes as plain_spikes

SHAPES = [(192, 208), (16, 80, 88)]


@pytest.fixture
def random():
    return np.random.default_rng(3)


def scene(shape):
    return balls(shape) * (0.8 + 0.2 * texture(shape, 3))


def model_of(image, **options):
    (model,) = measure_noise(image, **options).models
    return model


def error(result, truth):
    return np.sqrt(np.mean((result - truth) ** 2))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_within_half_a_decibel_of_a_tuned_blur_and_a_median(kind, shape, random):
    make, options = KINDS[kind]
    noisy, truth = make(scene(shape), 0.1, random)
    floats, inside = noisy.astype(float), detectors.scored(kind, truth)
    peers = [ndimage.gaussian_filter(floats, sigma) for sigma in np.geomspace(0.5, 5, 9)]
    peers.append(ndimage.median_filter(floats, 3, axes=(-2, -1)))
    # Any warning would fail the test.
    ours, *theirs = (error(x[inside], truth[inside]) for x in (denoise(noisy, **options), *peers))
    assert ours < 1.06 * min(theirs)


@pytest.mark.parametrize(
    ("factors", "band"), [((1, 2, 2), "8.."), ((3, 1, 1), ".88"), ((1, 1, 3), "88.")]
)
def test_enlarged_noise_is_measured_in_its_band(factors, band, random):
    noisy, truth = detectors.enlarged(scene((24, 80, 88)), 0.1, random, factors, order=3)
    model = model_of(noisy)
    assert model.deviation == pytest.approx(error(noisy, truth), rel=0.15)
    assert "".join("8" if width == 8 else "." for width in model.band) == band


def test_noise_that_is_too_coarse_is_named(random):
    noise = ndimage.gaussian_filter(random.normal(size=(320, 320)), 3)
    with pytest.warns(UserWarning, match="still looks like noise"):
        denoise(noise)


@pytest.mark.parametrize("name", ["camera", "gravel", "grass", "coins", "text"])
def test_a_clean_photograph_has_none_of_these(name):
    picture = getattr(pictures, name)()
    model = model_of(picture)
    assert (model.band, model.by_place, model.faults.stripes) == ((8, 8, 8), (), None)
    assert model.faults.spikes.find(picture[None])[1].size <= 5


def test_crowded_spots_are_not_soft_noise(random):
    spots = 3000 * ndimage.gaussian_filter(1.0 * (random.random((256, 256)) < 0.036), 1)
    assert model_of(spots + random.normal(0, 5, spots.shape)).deviation < 15


@pytest.mark.parametrize("depth", [1, 2, 8])
def test_densely_packed_cells_are_not_soft_noise(depth, random):
    distances = ndimage.distance_transform_edt(random.random((200, 200)) > 0.012)
    cells = np.linspace(1, 1.3, depth)[:, None, None] * ndimage.gaussian_filter(distances, 1.2)
    assert model_of(300 * cells + random.normal(0, 5, cells.shape)).deviation < 10


@pytest.mark.parametrize("sigmas", [(0, 0, 0), (0, 1, 1), (1, 0, 0), (0, 0, 1.2)])
def test_the_model_bounds_the_deviation_in_each_window_of_the_audit(sigmas, random):
    shape = (32, 96, 96)
    noise = ndimage.gaussian_filter(random.normal(size=shape), sigmas, mode="wrap")
    model = model_of(10 * balls(shape) + noise)
    yardstick = Yardstick.of(model, shape, noise[None])
    for taper, (factor, least, _) in zip(yardstick.tapers, yardstick.terms, strict=True):
        allowed = model.deviation * np.sqrt(factor * np.square(taper.weights).sum() + least)
        assert 0.97 < allowed / signal.fftconvolve(noise, taper.weights, "valid").std() < 1.7


def test_the_factors_by_place_follow_tiles_and_time(random):
    deviations = np.outer([1, 1, 2], np.repeat([5.0, 15], 64))[:, None]
    noisy = 100 + deviations * random.normal(size=(3, 96, 128))
    model = model_of(noisy, axes="TYX")
    factors = factors_by_place(noisy, (0, 0, 0), model)
    found = np.sqrt(factors * model.variance_at(100))
    assert np.quantile(np.abs(found / deviations - 1), 0.9) < 0.25
    assert_array_equal(
        factors_by_place(noisy[..., 13:], (0, 0, 13), model)[..., 28:], factors[..., 41:]
    )


@pytest.mark.parametrize(
    ("shape", "depth"), [((40, 700), 1), ((9, 230, 50), 2), ((12, 50, 150), 8)]
)
def test_uneven_noise_and_kept_spikes_give_the_same_bits_in_any_box(shape, depth, random):
    noisy = detectors.uneven(scene(shape), 0.05, random, by_depth=False)[0].astype(np.float32)
    noisy[random.random(shape) < 0.003] = 9000
    noise = measure_noise(noisy)
    assert noise.models[0].by_place
    noise = replace(noise, models=(replace(noise.models[0], depth=depth),))
    marker = Denoiser(MarkerContext(len(shape), None, dtype=noisy.dtype, shape=shape), 1, noise)
    whole = marker.of_array(noisy)
    for _ in range(12):
        ends = (np.sort(random.choice(size + 1, 2, replace=False)).tolist() for size in shape)
        box = tuple(slice(*pair) for pair in ends)
        wider = grow(box, marker.reach, shape)
        assert_array_equal(marker(noisy[wider], wider, noisy)[within(box, wider)], whole[box])


@pytest.mark.parametrize("dtype", ["u2", "f4"])
@pytest.mark.parametrize("rule", [Spikes(30), Spikes(12, 8, 100)])
def test_the_quick_tests_miss_no_spike(dtype, rule, random):
    planes = 200 + 150 * (texture((3, 24, 29), 2) > 0) + 8 * random.standard_t(1.5, (3, 24, 29))
    planes = planes.clip(0, 60000).astype(dtype)
    if dtype == "f4":
        planes[random.random(planes.shape) < 0.005] = np.nan
    places, values = rule.find(planes)
    expected = plain_spikes(planes, rule)
    assert len(expected) > 30
    assert dict(zip(zip(*places, strict=True), values, strict=True)) == expected


def test_spikes_go_wherever_they_lie(random):
    noisy = random.normal(1000, 10, (12, 64, 64))
    places = [0, 11, 5, 5, 9, 9, 9, 9], [0, 63, 0, 30, 8, 8, 9, 9], [0, 20, 63, 30, 8, 9, 8, 9]
    noisy[places] = [3000, 1200, 9e4, 0, 2000, 2100, 1900, 2500]
    assert_allclose(denoise(noisy), 1000, atol=15)


def test_kept_spikes_stay_and_do_not_spread(random):
    noisy = random.normal(1000, 10, (96, 96))
    is_hot = random.random(noisy.shape) < 0.005
    noisy[is_hot] += random.uniform(150, 5000, is_hot.sum())
    for result in (denoise(noisy, keep_spikes=True), markers.denoised(noisy)):
        assert_array_equal(result[is_hot], noisy[is_hot])
        assert_allclose(result[~ndimage.binary_dilation(is_hot)], 1000, atol=5)
        assert (result <= np.maximum(noisy, 1005)).all()


@pytest.mark.parametrize("sigma", [0.8, 1, 1.5])
def test_spots_and_thin_lines_are_not_spikes(sigma, random):
    y, x = np.indices((160, 160))
    light = np.full(y.shape, 20.0)
    for centre in np.ndindex(9, 9):
        row, column = 10 + 16 * np.array(centre) + random.random(2)
        light += 10 ** random.uniform(1, 4) * np.exp(
            -((y - row) ** 2 + (x - column) ** 2) / 2 / sigma**2
        )
    light[152, 20:40] = light[np.arange(150, 158), np.arange(60, 68)] = 900
    noisy = random.poisson(light).astype(np.uint16)
    assert_array_equal(denoise(noisy), denoise(noisy, keep_spikes=True))


@pytest.mark.parametrize(("gain", "read_noise"), [(1, 0), (37, 0), (40, 2)])
@pytest.mark.parametrize(("dark", "bright"), [(0.03, 0.03), (0.005, 2), (0.3, 0.3)])
def test_single_photons_are_not_spikes(dark, bright, gain, read_noise, random):
    light = dark + (bright - dark) * balls((192, 192))
    noisy = gain * random.poisson(light) + random.normal(0, read_noise, light.shape)
    assert denoise(noisy).mean() == pytest.approx(noisy.mean(), rel=0.02)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (detectors.row_noise, r"stripes of \S+ along X"),
        (detectors.column_pattern, r"stripes of \S+ along Y"),
        (detectors.ripple, "a ripple with a period of 6.2 pixels"),
    ],
)
def test_stripes_are_named_and_stay(make, words, random):
    noisy, truth = make(scene(SHAPES[0]), 0.1, random)
    with pytest.warns(
        UserWarning, match=f"found {words}; unless that is signal, give destripe=True"
    ):
        kept = denoise(noisy)
    assert error(kept, truth) > 1.5 * error(denoise(noisy, destripe=True), truth)


def test_a_stuck_column_is_filled_in(random):
    noisy, truth = detectors.white(scene(SHAPES[0]), 0.03, random)
    noisy[:, 77] = 1400
    with pytest.warns(UserWarning, match="single lines along Y"):
        denoise(noisy)
    assert error(denoise(noisy, destripe=True)[:, 77], truth[:, 77]) < 80


def test_destripe_says_if_there_are_none(random):
    noisy, _ = detectors.white(scene(SHAPES[0]), 0.1, random)
    with pytest.warns(UserWarning, match="found no stripes"):
        assert_array_equal(denoise(noisy, destripe=True), denoise(noisy))


@pytest.mark.parametrize(("offset", "light"), [(0, 0.3), (100, 0.3), (0, 1.7)])
def test_rounding_away_the_light_is_named_and_float32_keeps_it(offset, light, random):
    counts = (offset + random.poisson(light, (8, 64, 64))).astype(np.uint8)
    with pytest.warns(UserWarning, match='rounding to whole numbers .* give dtype="float32"'):
        denoise(counts)
    result = denoise(counts, dtype=np.float32)
    assert result.dtype == np.float32
    assert result.mean() - offset == pytest.approx(light, rel=0.02)


def test_the_whole_model_survives_json(random):
    noisy = detectors.uneven(scene(SHAPES[0]), 0.1, random, by_depth=False)[0]
    noise = measure_noise(noisy + 100 * np.sin(np.arange(208)) + random.normal(0, 99, (192, 1)))
    [model] = noise.models
    assert all((model.by_place, model.faults.spikes, *vars(model.faults.stripes).values())[:3])
    assert noise_from_json(noise.to_json()) == noise != replace(noise, models=(NoiseModel(),))


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, -3e38, 1e300])
def test_odd_values_among_stripes_and_spikes_stay_local(value, random):
    noisy, truth = detectors.row_noise(scene(SHAPES[0]), 0.1, random)
    noisy = noisy.astype(float)
    noisy[:20, :30] = value
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = denoise(noisy, destripe=True)
    assert_array_equal(result[:8, :16], noisy[:8, :16])
    assert error(result[40:], truth[40:]) < 60
