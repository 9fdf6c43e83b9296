"""`audit` finds what was invented or erased, and nothing in pure noise."""

import json
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from click.testing import CliRunner
from distributed import Client
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage

from streamlev import (
    InputError,
    Marker,
    Recipe,
    Resources,
    audit,
    denoise,
    measure_noise,
    simplify_stack,
    verify,
)
from streamlev.cli import streamlev as command
from streamlev.denoising.audit.scores import window_scores
from streamlev.denoising.audit.windows import bell
from streamlev.denoising.audit.yardstick import Yardstick
from streamlev.denoising.noise.model import NoiseModel
from streamlev.jobs.compare.stack import compare_stack
from streamlev.settings.stack_options import StackOptions
from tests.support import detectors
from tests.support.browser import needs_chromium, opened
from tests.support.objects import is_found, spot

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PLANE, VOLUME, NOISE = (128, 128), (32, 72, 72), 10
DENOISE = Recipe(preset="denoise")


def scene(shape):
    """Three unlike blobs, which no flip maps onto each other."""
    places = ((0.3, 0.2, 0.25), (0.7, 0.3, 0.8), (0.4, 0.8, 0.15))
    centres = (np.multiply(place[-len(shape) :], shape) for place in places)
    return 200 + sum(90 * spot(shape, at, 3 + n) for n, at in enumerate(centres))


def noisy(truth, seed=0):
    return np.random.default_rng(seed).normal(truth, NOISE).round().astype(np.uint16)


@pytest.mark.parametrize("shape", [(1, 1, 50), (1, 9, 40), (5, 20, 70)])
def test_the_kernel_equals_plain_blurs(shape):
    random = np.random.default_rng(0)
    yardstick = Yardstick.of(NoiseModel(1, variances=(1,), skew=1), shape, np.zeros((1, *shape)))
    reach = np.max([taper.reach for taper in yardstick.tapers], axis=0)
    fields = random.normal(size=shape), random.uniform(0.5, 2, shape)
    excess, variance = (np.pad(each.astype("f4"), np.c_[reach, reach]) for each in fields)
    inner = tuple(slice(n, n + size) for n, size in zip(reach, shape, strict=True))

    def blurred(values, taper, power):
        for sigma, step in zip(
            taper.sigmas, [(1, 0, 0), (0, 1, taper.slant), (0, 0, 1)], strict=True
        ):
            weights = bell(sigma).astype("f4")[len(bell(sigma)) // 2 :] ** power
            moved = [
                [np.roll(values, np.multiply(step, way * n), (0, 1, 2)) for way in (1, -1)]
                for n in range(len(weights))
            ]
            terms = [weight * (a + b) for weight, (a, b) in zip(weights, moved, strict=True)]
            values = sum(map(np.add, terms[1::2], terms[2::2]), weights[0] * values)
        return values[inner]

    plain = []
    for taper, (factor, least, tail) in zip(yardstick.tapers, yardstick.terms, strict=True):
        sums, spreads = blurred(excess, taper, 1), blurred(variance, taper, 2)
        plain.append(sums / np.sqrt(factor * spreads + least + tail * np.maximum(-sums, 0)))
    scores, chosen = window_scores(excess, variance, yardstick)
    assert_array_equal(chosen, np.abs(plain).argmax(axis=0))
    assert_array_equal(scores, np.take_along_axis(np.array(plain), chosen[None], 0)[0])


def correlated(sigma):
    def make(truth, random):
        noise = ndimage.gaussian_filter(random.normal(size=truth.shape), sigma, mode="wrap")
        return truth + NOISE * noise / noise.std(), truth

    return make


NOISES = {
    "white": correlated(0),
    "correlated": correlated(0.7),
    "coarse": correlated(1.5),
    "Poisson": lambda truth, random: (random.poisson(truth - 190), truth - 190),
    "few photons": lambda truth, random: (random.poisson(truth / 400), truth / 400),
}


@pytest.mark.parametrize("kind", NOISES)
def test_noise_keeps_the_false_alarm_rate(kind):
    random, shapes = np.random.default_rng(1), [PLANE] * 18 + [(16, 48, 48)] * 2
    assert sum(not audit(*NOISES[kind](scene(shape), random)) for shape in shapes) <= 1


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    ("shape", "sigma", "within"),
    [(PLANE, 4, 3), (VOLUME, 1.5, 2), (VOLUME, (0.5, 0.5, 15), 15), (VOLUME, (12, 0.5, 0.5), 12)],
)
def test_a_faint_object_is_found(shape, sigma, within, sign):
    raw, centre = noisy(scene(shape)), np.floor_divide(shape, 2)
    result = denoise(raw)
    assert audit(raw, result)
    found = audit(raw, result + sign * 2 * NOISE * spot(shape, centre, sigma))
    assert is_found(found, centre, sign, within)
    assert all(sign * each.score > 0 for each in found.findings)


def test_the_stated_limits_are_found_and_half_of_them_is_not():
    truth = scene(PLANE)
    limits = audit(raw := noisy(truth), truth).channels[0]["limits"]
    assert len(limits) == 3
    for limit in limits:
        added = limit["height"] * spot(PLANE, (70, 70), limit["sigma"])
        assert is_found(audit(raw, truth + added), (70, 70), 1)
        assert audit(raw, truth + added / 2)


@pytest.mark.parametrize(
    ("name", "height"), [("fmd_fish", 2), ("w2s_010", 2), ("oct_retina", 2), ("mayo_ct", 3)]
)
def test_real_images(name, height):
    """A CT's noise is coarse, and hides more."""
    if not (corpus := os.environ.get("STREAMLEV_CORPUS")):
        pytest.skip("needs STREAMLEV_CORPUS")
    raw = tifffile.imread(Path(corpus, "truth", f"{name}_noisy.tif"))
    own = audit(raw, result := denoise(raw))
    assert len(own.findings) <= 3
    centre = np.floor_divide(raw.shape, 2)
    deviation = measure_noise(raw).models[0].deviation_at(result[tuple(centre)])
    for sign in (1, -1):
        added = sign * height * deviation * spot(raw.shape, centre, 4)
        assert is_found(audit(raw, result + added), centre, sign, 4)


@pytest.mark.parametrize("kind", ["stitched tiles", "hot pixels", "row noise"])
def test_chunks_and_clusters_change_nothing_and_faults_are_counted_apart(kind, tmp_path):
    make, shape = detectors.KINDS[kind][0], (2, 128, 160)
    raw, truth = make(scene(shape) / 300, 0.04, np.random.default_rng(2))
    result = truth + 300 * spot(shape, (1, 60, 50), (0.1, 4, 4))
    whole = audit(raw, result, axes="TYX")
    assert len(whole.findings) == 1
    assert is_found(whole, (1, 60, 50), 1)
    assert (whole.spikes > 0, whole.striped > 0) == (kind == "hot pixels", kind == "row noise")
    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        resources = Resources(chunks=(61, 51), scheduler=client)
        cut = audit(raw, result, axes="TYX", resources=resources, map=tmp_path / "map.npy")
    assert replace(cut, warnings=()) == whole
    assert_array_equal(np.load(tmp_path / "map.npy"), whole.scores)


def test_each_channel_is_fitted_to_its_own_scale():
    truth = np.stack([scene(PLANE)] * 3, axis=-1)
    result = (truth + 40 * spot(truth.shape, (70, 70, 1), (4, 4, 0.1)) - [0, 190, 50]) / [1, 99, 1]
    found = audit(noisy(truth), result, axes="YXC")
    assert [each.position[2] for each in found.findings] == [1]
    assert_allclose([each["gain"] for each in found.channels], [1, 99, 1], rtol=0.05)
    assert_allclose([each["offset"] for each in found.channels], [0, 190, 50], atol=1)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (np.flipud, "flipped along Y against"),
        (np.transpose, "transposed in Y and X against"),
        (lambda image: np.roll(image, (2, -5), (0, 1)), r"shifted by \+2 along Y and -5 along X"),
        (lambda image: image[1:], "must have one shape"),
        (lambda image: np.where(np.eye(128, k=3), np.nan, image), "NaN.* at y=0, x=3"),
    ],
)
def test_a_result_that_cannot_be_compared_is_named(spoil, message):
    with pytest.raises(InputError, match=message):
        audit(noisy(scene(PLANE)), spoil(scene(PLANE)))


def test_blank_raw_data_is_refused_a_blank_result_is_found_and_shared_gaps_are_left_out():
    raw = noisy(truth := scene(PLANE)).astype(float)
    with pytest.raises(InputError, match="no noise to measure"):
        audit(np.zeros(PLANE), truth)
    assert [each.size for each in audit(raw, np.zeros(PLANE)).findings] == [PLANE]
    raw[40:60] = truth[40:60] = np.nan
    assert audit(raw, truth)


@needs_chromium
def test_the_command_writes_a_map_and_a_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("<i>raw.npy", noisy(truth := scene(PLANE)))
    np.save("good.npy", truth)
    np.save("bad.npy", truth + 50 * spot(PLANE, (70, 64), 3) - 30 * spot(PLANE, (100, 100), 3))
    assert CliRunner().invoke(command, ["audit", "<i>raw.npy", "good.npy"]).stdout.startswith("no ")
    options = ["--json", "--map", "map.tif", "--report", "page.html"]
    printed = CliRunner().invoke(command, ["audit", "<i>raw.npy", "bad.npy", *options])
    first, second = json.loads(printed.stdout)["findings"]
    assert first["score"] > -second["score"] > 0
    scores = tifffile.imread("map.tif")
    assert scores[tuple(first["position"])] == pytest.approx(first["score"], abs=0.01)
    with opened(tmp_path / "page.html") as page:
        assert page.locator("h1").inner_text() == "<i>raw.npy"
        assert page.locator(".finding img").count() == 6


def test_a_foreign_marker_is_mended_under_any_chunks(tmp_path):
    invented, erased = (5 * NOISE * spot(VOLUME, at, 2) for at in ((16, 36, 36), (16, 56, 50)))
    raw, marker = noisy(scene(VOLUME) + erased), scene(VOLUME) + invented
    result, counts = denoise(raw, marker_from=marker), set()
    change = result - scene(VOLUME)
    assert abs((change * invented).sum() / np.square(invented).sum()) < 0.35
    assert (change * erased).sum() / np.square(erased).sum() > 0.6
    for chunks in (None, (17, 38, 40)):
        options = {"marker_from": marker, "resources": Resources(chunks=chunks), "overwrite": True}
        counts.add(simplify_stack(raw, tmp_path / "out.npy", DENOISE, **options).details["mended"])
        assert_array_equal(np.load(tmp_path / "out.npy"), result)
    [count] = counts
    assert 0 < count < raw.size / 3
    assert verify(raw, result)


def test_a_flipped_marker_leaves_objects_in_their_places():
    truth = scene(VOLUME)
    result = denoise(noisy(truth), marker_from=np.flip(truth, 1))
    assert np.abs(result - truth).max() < 2 * NOISE


@pytest.mark.parametrize(
    "marker", [(scene(PLANE) - 200) / 90, Marker(lambda block: block / 65535, reach=0)]
)
def test_a_marker_on_another_scale_is_refused(marker):
    with pytest.raises(InputError, match="on another scale"):
        denoise(noisy(scene(PLANE)), marker_from=marker)


def test_verify_says_what_it_covers():
    raw = noisy(np.kron([[200, 400]], np.ones((128, 64))))
    good = verify(raw, result := denoise(raw), resources=Resources(chunks=50))
    steps = [np.abs(np.diff(result.astype(int), axis=axis)) for axis in (0, 1)]
    assert good.pairs == 2 * 128 * 127
    assert good.steep_pairs == sum((each > good.slopes[0]).sum() for each in steps) >= 128
    assert not good.warnings
    blank = verify(raw, np.zeros_like(raw))
    assert blank
    assert "does not make it faithful; streamlev audit" in blank.warnings[-1]


@pytest.mark.parametrize("axes", ["ZYX", "TYX"])
def test_compare_tells_the_light_that_is_kept(axes, tmp_path):
    np.save(tmp_path / "in.npy", raw := noisy(np.full(VOLUME, 200.0)))
    options = StackOptions(axes=axes, across_time=axes == "TYX" or None)
    summary = compare_stack(str(tmp_path / "in.npy"), tmp_path / "page.html", options=options)
    bias = summary.details["channels"][0]["bias"]
    dim, _, bright = bias["kept"]["transients" if axes == "TYX" else "spots"]
    assert 0 < dim < bright < 1
    assert ("early" in bias) == (axes == "TYX")
    if axes == "ZYX":
        added = sum(15 * spot(VOLUME, (13, y, x), 1) for y in (13, 35, 58) for x in (11, 37, 60))
        near = ndimage.maximum_filter(added > 14, 5)
        before, after = (denoise(raw + more, strength=bias["strength"]) for more in (0.0, added))
        assert (after - before)[near].sum() / added[near].sum() > 0.85
