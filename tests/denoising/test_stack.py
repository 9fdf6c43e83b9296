"""The denoised marker: what it gains, and what chunked work relies on."""

import hashlib
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from streamlev import InputError, level
from streamlev.denoising.noise.stacks import measure_stack
from streamlev.denoising.stack.marker import Denoiser
from streamlev.grid import grow, within
from streamlev.markers import denoised
from streamlev.morphology.markers.fitted import MarkerContext
from tests.support.noisy import balls, texture


def photons(clean):
    return np.random.default_rng(0).poisson(clean).astype(np.float32)


def planned(data, axes=None, **changes):
    noise = measure_stack(data, axes, channel_axes=range(data.ndim))
    noise = replace(noise, models=tuple(replace(model, **changes) for model in noise.models))
    context = MarkerContext(data.ndim, axes, dtype=data.dtype, shape=data.shape)
    return Denoiser(context, 1, noise)


def error(result, clean):
    return np.sqrt(np.mean((result - clean) ** 2))


@pytest.mark.parametrize("shape", [(5000,), (200, 200), (3, 120, 120), (24, 80, 80), (90, 90, 4)])
def test_the_leveled_result_beats_the_best_gaussian_blur(shape):
    clean = 5 + 30 * balls(shape)
    noisy = photons(clean)
    result = level(noisy, denoised(noisy), slope=measure_stack(noisy, None).slopes[0])
    blurs = (ndimage.gaussian_filter(noisy, sigma) for sigma in np.geomspace(0.5, 4, 10))
    assert error(result, clean) < 0.95 * min(error(blurred, clean) for blurred in blurs)
    assert result.mean() == pytest.approx(noisy.mean(), rel=0.01)


def test_across_time_fine_detail_stays_and_so_does_a_flash():
    clean = np.stack([40 + 30 * texture((64, 64), 0.7)] * 40)
    clean[20:23, 30:36, 30:36] += 60
    noisy = photons(clean)
    result = denoised(noisy)
    assert error(result, clean) < 0.6 * error(noisy, clean)
    assert (result - clean[0])[21, 31:35, 31:35].mean() == pytest.approx(60, rel=0.1)


@pytest.mark.parametrize(
    ("shape", "axes", "depth"),
    [
        ((700,), None, 1),
        ((420, 40), None, 1),
        ((30, 2, 420), (0, 2), 1),
        ((9, 120, 110), None, 2),
        ((15, 100, 30), None, 4),
        ((2, 37, 50, 61), (1, 2, 3), 8),
        ((100, 60, 3), None, 3),
        ((6, 5, 90), None, 5),
    ],
)
def test_any_box_with_its_halo_gives_the_bits_of_the_whole(shape, axes, depth):
    random = np.random.default_rng(0)
    data = photons(20 + 200 * (random.random(shape) > 0.99))
    marker = planned(data, axes, depth=depth)
    whole = marker.of_array(data)
    assert (whole != data).mean() > 0.9
    for _ in range(12):
        ends = (np.sort(random.choice(size + 1, 2, replace=False)).tolist() for size in shape)
        box = tuple(slice(*pair) for pair in ends)
        wider = grow(box, marker.reach, shape)
        assert_array_equal(marker(data[wider], wider, data)[within(box, wider)], whole[box])


def test_the_bits_are_the_same_on_every_processor():
    # Integers from a formula, as random generators and blurs may differ between versions.
    z, y, x = np.indices((12, 64, 64))
    scrambled = hashlib.shake_128(b"noise").digest(z.size)
    data = (np.frombuffer(scrambled, np.uint8).reshape(z.shape) + (z + y) * x // 4).astype("<f4")
    digests = [
        hashlib.sha256(denoised(part).tobytes()).hexdigest()[:12] for part in (data, data[0])
    ]
    assert digests == ["d3912ddcab68", "320e502fd9df"]


@pytest.mark.parametrize(
    ("dtype", "offset", "gain"),
    [
        ("u1", 0, 1),
        ("i1", -128, 1),
        (">u2", 60000, 16),
        ("i2", -32768, 100),
        ("u4", 4e9, 1),
        ("i4", -2e9, 1e7),
        ("f4", 0, 1e-20),
        ("f4", -3e38, 1e36),
        ("f8", 1e12, 1e-2),
    ],
)
def test_every_type_and_scale_gives_the_same_picture(dtype, offset, gain):
    noisy = photons(20 + 100 * balls((64, 64))).astype(float)
    result = denoised((offset + gain * noisy).astype(dtype))
    assert result.dtype == np.dtype(dtype).newbyteorder("=")
    assert error((result.astype(float) - offset) / gain, denoised(noisy)) < 0.5


@pytest.mark.parametrize("extreme", [np.inf, -np.inf, 3e38, -3e38])
def test_an_extreme_sample_stays_and_spoils_nothing(extreme):
    noisy = photons(np.full((12, 64, 64), 100))
    noisy[5, 20, 20] = extreme
    result = denoised(noisy)
    assert result[5, 20, 20] == noisy[5, 20, 20]
    result[5, 20, 20] = 100
    assert_allclose(result, 100, atol=50)
    assert result[:, 40:].std() < 2


@pytest.mark.parametrize("no_data", [-3.4e38, -32768, 3.4e38])
def test_a_region_of_no_data_does_not_stop_the_denoising(no_data):
    noisy = photons(np.full((100, 160), 100))
    noisy[-21:, -29:] = no_data
    assert denoised(noisy)[:50].std() < 1


def test_blank_regions_stay_blank_away_from_the_data():
    padded = np.pad(photons(np.full((10, 64, 64), 100)), [(0, 0), (0, 0), (0, 64)])
    assert not denoised(padded)[..., 104:].any()


@pytest.mark.parametrize("shape", [(128, 128), (16, 64, 64)])
def test_clean_images_come_back_nearly_unchanged(shape):
    labels = (200 * (balls(shape) > 0.5)).astype(np.uint8)
    assert_array_equal(denoised(labels), labels)
    for clean in (balls(shape), texture(shape, 3), np.rint(200 * balls(shape))):
        assert error(denoised(clean), clean) < 0.002 * np.ptp(clean)


@pytest.mark.parametrize(
    "shape", [(0, 5), (1,), (1, 1, 1), (2, 3), (1, 70), (2, 2, 40), (70, 1, 1)]
)
def test_tiny_arrays_stay_within_their_range(shape):
    noisy = photons(np.full(shape, 100))
    result = denoised(noisy)
    assert result.shape == shape
    assert (np.abs(result - 100) <= np.abs(noisy - 100).max(initial=0)).all()


def test_strength_scales_what_is_removed():
    noisy = photons(50 + 30 * texture((96, 96), 2))
    removed = [error(denoised(noisy, strength=s), noisy) for s in (0, 0.5, 1, 2, 1e30)]
    assert removed[0] == 0
    assert removed == sorted(set(removed))


def test_each_channel_gets_its_own_noise():
    channels = [photons(scale * (1 + balls((64, 64)))) for scale in (5, 500)]
    result = denoised(np.stack(channels, axis=-1), axes=(0, 1))
    assert_array_equal(result, np.stack([denoised(channel) for channel in channels], axis=-1))


@pytest.mark.parametrize("dtype", ["u1", "f8"])
@pytest.mark.parametrize(
    ("shape", "depth"), [((50000,), 1), ((300, 300), 1), ((3, 260, 260), 2), ((20, 260, 260), 8)]
)
def test_memory_stays_under_the_plan(shape, depth, dtype):
    data = photons(np.full(shape, 50)).astype(dtype)
    marker = planned(data, depth=depth)
    marker.of_array(data)  # Loading the kernels allocates too.
    tracemalloc.start()
    try:
        marker.of_array(data)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak <= marker.working_bytes(data.dtype, shape) * data.size < 3 * peak


def test_bad_input_is_named():
    with pytest.raises(InputError, match="not bool"):
        denoised(np.zeros((9, 9), bool))
    with pytest.raises(InputError, match="strength"):
        denoised(np.zeros((9, 9)), strength=-1)
