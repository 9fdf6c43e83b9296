"""The noise of real detectors and reconstructions, for tests and for the benchmark.

Each function takes a scene between 0 and 1, a deviation and a generator. It returns a noisy image
and its truth, in counts.
"""

from functools import partial

import numpy as np
from scipy import fft, ndimage


def _counts(noisy, truth):
    return (1000 + 1000 * noisy).round().astype(np.uint16), 1000 + 1000 * truth


def white(scene, deviation, random, more=0):
    return _counts(scene + random.normal(0, deviation, scene.shape) + more, scene)


def enlarged(scene, deviation, random, factors, order):
    """`factors` are for (z, y, x)."""
    small = ndimage.zoom(scene, 1 / np.array(factors[-scene.ndim :]), order=1)
    zoom = np.divide(scene.shape, small.shape)
    enlarge = partial(ndimage.zoom, zoom=zoom, order=order, mode="reflect", grid_mode=True)
    return _counts(enlarge(small + random.normal(0, deviation, small.shape)), enlarge(small))


def _filtered(image, response):
    radius = np.hypot(*np.meshgrid(*(2 * fft.fftfreq(n) for n in image.shape[-2:]), indexing="ij"))
    return fft.ifft2(fft.fft2(image) * response(radius))


def soft_ct(scene, deviation, random):
    """Back-projection through a ramp filter with a Hann window."""
    noise = random.normal(size=scene.shape)
    noise = _filtered(noise, lambda f: f**0.5 * np.cos(np.pi / 2 * np.minimum(f / 0.8, 1)) ** 2)
    return _counts(scene + noise.real * deviation / noise.real.std(), scene)


def zero_filled(scene, deviation, random):
    """The magnitude of an MRI scan of half the resolution."""
    real, imaginary = random.normal(0, 2 * deviation, (2, *scene.shape))
    noisy, truth = (
        _filtered(x, lambda f: f < 0.55) for x in (scene + real + 1j * imaginary, scene)
    )
    return _counts(np.abs(noisy) - 1, np.abs(truth) - 1)


def uneven(scene, deviation, random, by_depth):
    """Stitched tiles of unequal noise, or noise that grows along the first axis."""
    first, *_, last = np.indices(scene.shape)
    tiles = np.array([1, 3, 1.5])[3 * last // scene.shape[-1]]
    noise = random.normal(size=scene.shape) * (1 + 4 * first / len(scene) if by_depth else tiles)
    return _counts(scene + noise * deviation / noise.std(), scene)


def hot_pixels(scene, deviation, random):
    plane = scene.shape[-2:]
    return white(
        scene, deviation, random, (random.random(plane) < 0.004) * random.uniform(1, 4, plane)
    )


def zingers(scene, deviation, random):
    """Half of them cover two pixels."""
    hits = (random.random(scene.shape) < 0.002) * random.uniform(2, 20, scene.shape)
    hits += 0.7 * np.roll(hits, 1, -1) * (random.random(scene.shape) < 0.5)
    return white(scene, deviation, random, hits)


def row_noise(scene, deviation, random):
    return white(scene, deviation, random, random.normal(0, deviation, (*scene.shape[:-1], 1)))


def column_pattern(scene, deviation, random):
    return white(scene, deviation, random, random.normal(0, 0.7 * deviation, scene.shape[-1]))


def ripple(scene, deviation, random):
    *_, y, x = np.indices(scene.shape)
    phases = random.uniform(0, 7, (*scene.shape[:-2], 1, 1))
    return white(scene, deviation, random, 1.5 * deviation * np.sin(0.45 * y + 0.9 * x + phases))


def few_photons(scene, deviation, random):
    """The brightest pixel gets 2.5 photons for a deviation of 4%, and 0.8 for 12%."""
    light = (scene + 0.05) * 0.1 / deviation
    return random.poisson(light).astype(np.uint8), light


DESTRIPE = {"destripe": True}
KINDS = {
    "enlarged 2×, cubic": (partial(enlarged, factors=(2, 2, 2), order=3), {}),
    "enlarged 3×, linear": (partial(enlarged, factors=(1, 3, 3), order=1), {}),
    "enlarged 3× along X": (partial(enlarged, factors=(1, 1, 3), order=1), {}),
    "soft CT kernel": (soft_ct, {}),
    "zero-filled MRI": (zero_filled, {}),
    "stitched tiles": (partial(uneven, by_depth=False), {}),
    "growing with depth": (partial(uneven, by_depth=True), {}),
    "hot pixels": (hot_pixels, {}),
    "zingers": (zingers, {}),
    "row noise": (row_noise, DESTRIPE),
    "column pattern": (column_pattern, DESTRIPE),
    "ripple": (ripple, DESTRIPE),
    "few photons": (few_photons, {"dtype": "float32"}),
}
"""Each kind, with the options that its warning names."""


def scored(kind, truth):
    """Where a result is scored. Outside the object, every filter leaves MRI's Rician floor."""
    return truth > (0.1 * truth.max() if "MRI" in kind else -np.inf)
