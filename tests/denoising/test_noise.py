"""The noise model, on noise that the tests add themselves."""

import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from streamlev.denoising.noise.model import NoiseModel, model_at
from streamlev.denoising.noise.stacks import measure_stack
from tests.support.noisy import balls, texture

SHAPES = [(256, 256), (16, 96, 96)]


def model_of(data, **options):
    (model,) = measure_stack(data, None, **options).models
    return model


def gaussian(shape, deviation):
    return np.random.default_rng(1).normal(0, deviation, shape)


class Stored:
    """Stands for a file: it has chunks, and counts how often each voxel is decoded."""

    def __init__(self, data, chunks):
        self.data, self.shape, self.dtype, self.chunks = data, data.shape, data.dtype, chunks
        self.decoded = 0

    def __getitem__(self, box):
        spans = zip(box, self.chunks, strict=True)
        self.decoded += np.prod([((s.stop - 1) // n - s.start // n + 1) * n for s, n in spans])
        return self.data[box]


@pytest.mark.parametrize("shape", SHAPES)
def test_shot_and_read_noise_are_found_at_each_brightness(shape):
    photons = 20 + 400 * balls(shape)
    noisy = 100 + 3 * np.random.default_rng(0).poisson(photons) + gaussian(shape, 6)
    model, counts = model_of(noisy), np.array([20, 200, 400])
    assert_allclose(model.deviation_at(100 + 3 * counts), np.sqrt(9 * counts + 36), rtol=0.15)
    assert model.deviation == pytest.approx(np.std(noisy - 3 * photons), rel=0.1)
    assert model.slope == 2 * model.deviation


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_spectrum_shows_along_which_axis_noise_is_blurred(axis):
    shape = (32, 96, 96)
    noise = ndimage.gaussian_filter1d(gaussian(shape, 10), 0.6, axis)
    model = model_of(300 * balls(shape) + noise)
    falls = [powers[1] / powers[-1] for powers in model.as_dict()["spectrum"].values()]
    assert falls.pop(axis) > 3
    assert_allclose(falls, 1, atol=0.3)
    assert model.deviation == pytest.approx(noise.std(), rel=0.15)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("blank", [0, -32768, 1000, np.nan, np.inf])
def test_a_blank_surround_is_not_measured(shape, blank):
    noisy = 1000 + 200 * balls(shape) + gaussian(shape, 10)
    padded = np.pad(noisy, [(0, 0)] * (len(shape) - 2) + [(36, 90)] * 2, constant_values=blank)
    assert model_of(padded).deviation == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("shape", SHAPES)
def test_saturation_does_not_hide_the_noise_below_it(shape):
    noisy = (50 + 400 * balls(shape) + gaussian(shape, 10)).clip(0, 255).astype(np.uint8)
    model = model_of(noisy)
    assert model.deviation_at(50) == pytest.approx(10, rel=0.1)
    assert model.slope == int(2 * model.deviation)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("gain", [1, 37])
def test_photon_counts_of_mostly_zero_are_noise(shape, gain):
    counts = np.random.default_rng(0).poisson(0.05 + 0.4 * balls(shape))
    model = model_of((gain * counts).astype(np.uint16))
    assert model.deviation_at(0.3 * gain) == pytest.approx(gain * 0.3**0.5, rel=0.2)


@pytest.mark.parametrize("shape", SHAPES)
def test_shot_noise_is_found_in_objects_that_have_no_flat_part(shape):
    photons = balls(shape) * (600 + 400 * texture(shape, 2))
    noisy = 100 + np.random.default_rng(0).poisson(photons) + gaussian(shape, 1.5)
    assert_allclose(model_of(noisy).deviation_at([100, 700]), [1.5, 600**0.5], rtol=0.25)


@pytest.mark.parametrize("shape", SHAPES)
def test_noisy_spots_on_a_blank_ground_are_not_a_drawing(shape):
    spots = ndimage.gaussian_filter(1.0 * (gaussian(shape, 1) > 3.1), 1.2)
    noisy = np.random.default_rng(0).poisson(200 * spots / spots.max())
    # No block is free of signal, so the measurement is rough.
    assert 0.5 < model_of(noisy.astype(np.uint16)).deviation_at(5) / 5**0.5 < 2


def test_the_round_edge_of_a_ct_scan_is_not_noise():
    y, x = np.indices((512, 512)) - 255.5
    scan = np.where(np.hypot(y, x) < 250, gaussian(y.shape, 2) - 1000, -1500)
    assert model_of(scan).deviation == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("left", [0, 16, 20, 24])
def test_the_sharp_edge_of_one_bright_object_is_not_noise(left):
    z, y, x = np.ogrid[:12, :72, left:80]
    ball = 4 * (z - 6) ** 2 + (y - 30) ** 2 + (x - 44) ** 2 < 400
    noisy = 1000 + 300 * ball + gaussian(ball.shape, 5)
    assert model_of(noisy.round()).deviation == pytest.approx(5, rel=0.1)


def test_missing_voxels_are_left_out():
    noisy = 1000 + gaussian((256, 256), 10)
    noisy[:, 100:][gaussian((256, 156), 1) > 1] = np.nan
    assert model_of(noisy).deviation == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("shape", SHAPES)
def test_smooth_texture_is_not_taken_for_blurred_noise(shape):
    assert model_of(400 * texture(shape, 4) + gaussian(shape, 30)).deviation == pytest.approx(
        30, 0.1
    )
    assert model_of(400 * texture(shape, 2)).deviation < 10


def test_fine_texture_at_one_brightness_is_not_noise():
    image = np.repeat([50.0, 120, 200], 96)[:, None] + gaussian((288, 256), 2)
    image[96:192] += gaussian((96, 256), 20)
    assert model_of(image).deviation_at(120) < 3


@pytest.mark.parametrize(
    "data",
    [
        np.full((40, 40), 7),
        np.zeros((0, 9)),
        np.arange(5),
        balls((64, 64)) > 0.5,
        np.full((9, 9), np.nan),
    ],
)
def test_nothing_to_measure_counts_as_clean(data):
    assert model_of(data.astype(np.int32) if data.dtype == np.int64 else data) == NoiseModel()


def test_slices_that_differ_are_filtered_fewer_at_a_time():
    def depth(blur):
        signal = 60 * texture((16, 96, 96), (blur, 2, 2))
        return model_of(signal + gaussian(signal.shape, 10)).depth

    assert [depth(blur) for blur in (0, 0.6, 8)] == [1, 2, 8]


def test_channels_are_measured_apart_and_time_together():
    data = gaussian((3, 64, 2, 64), 1) * np.array([5, 50])[:, None]
    noise = measure_stack(data, (1, 3), channel_axes=(2,))
    assert noise.shape == (1, 1, 2, 1)
    assert_allclose(noise.slopes, [10, 100], rtol=0.1)
    assert model_at(noise, (2, 9, 1, 30)) is noise.models[1]
    assert pickle.loads(pickle.dumps(noise)) == noise
    assert json.loads(json.dumps(noise.models[0].as_dict()))["slope"] == min(noise.slopes)


def test_storage_changes_nothing_and_no_plane_is_decoded_twice():
    data = np.random.default_rng(0).integers(0, 256, (50, 400, 450), np.uint8)
    expected = measure_stack(data, None)
    for chunks in [(16, 50, 70), (1, 1, 450), (1, 400, 450)]:
        stored = Stored(data, chunks)
        assert measure_stack(stored, None) == expected
    assert stored.decoded == 32 * 400 * 450


def test_a_terabyte_is_measured_on_a_few_megabytes():
    huge = Stored(np.broadcast_to(np.uint8(0), (50, 2000, 3000, 4000)), (1, 1, 1, 1))
    assert_array_equal(measure_stack(huge, (1, 2, 3)).slopes, 0)
    assert huge.decoded <= 1 << 21
