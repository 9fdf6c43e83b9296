"""`--preset denoise`, from the command line to the output's metadata."""

import json

import numpy as np
import pytest
import zarr
from click.testing import CliRunner

import streamlev
from streamlev import Recipe, Resources, level, markers, simplify, simplify_stack
from streamlev.cli import streamlev as command
from tests.support.jobs import verify_stack

DENOISE = Recipe(preset="denoise")
DEVIATIONS = (5, 40)


@pytest.fixture(scope="module")
def truth():
    z, y, x = np.ogrid[:12, :72, :80]
    ball = (z - 6) ** 2 * 4 + (y - 30) ** 2 + (x - 44) ** 2 < 400
    return np.stack(2 * [1000 + 300.0 * ball])


@pytest.fixture(scope="module")
def noisy(truth):
    noise = np.random.default_rng(0).normal(size=truth.shape) * np.reshape(DEVIATIONS, (2, 1, 1, 1))
    return (truth + noise).round().astype(np.uint16)


def run(*arguments):
    arguments = [*map(str, arguments), "--axes", "CZYX"]
    done = CliRunner().invoke(command, arguments, standalone_mode=False, catch_exceptions=False)
    return done.return_value, done.stdout


def test_each_channel_gets_its_own_slope_and_verify_finds_it(noisy, truth, tmp_path):
    np.save(source := tmp_path / "in.npy", noisy)
    files = source, tmp_path / "out.ome.zarr"
    summary = json.loads(run("stack", *files, "--preset", "denoise", "--chunks", 40, "--json")[1])
    found, slopes = ([each[key] for each in summary["noise"]] for key in ("deviation", "slope"))
    assert found == pytest.approx(DEVIATIONS, rel=0.1)
    assert all(0 < slope <= 2 * deviation for slope, deviation in zip(slopes, found, strict=True))

    output = zarr.open(files[1], mode="r")
    for channel, slope in enumerate(slopes):
        result, source = output["0"][channel], noisy[channel]
        assert np.array_equal(result, level(source, markers.denoised(source), slope=slope))
        assert np.std(result - truth[channel]) < DEVIATIONS[channel] / 2
    assert np.array_equal(output["0"], simplify(noisy, DENOISE, axes=(1, 2, 3)))

    recorded = output.attrs["streamlev"]["provenance"]
    assert (recorded["version"], recorded["noise"]) == (streamlev.__version__, summary["noise"])
    assert recorded["recipe"]["marker"] == "denoised"

    status, text = run("verify", *files, "--preset", "denoise")
    assert status == 0
    assert f"at slope {slopes[0]:g}, {slopes[1]:g}:" in text
    assert run("verify", *files, "--slope", slopes[0])[0] == 1


def test_another_denoisers_output_is_leveled_at_the_measured_slope(noisy, tmp_path):
    source, theirs = noisy[1], markers.gaussian(noisy[1], 1.5)
    target = tmp_path / "out.npy"
    summary = simplify_stack(source, target, DENOISE, axes="ZYX", marker_from=theirs)
    assert summary.recipe.slope == summary.details["noise"][0]["slope"] > DEVIATIONS[1]
    # The blur softens edges by more than the noise explains, and is mended there.
    changed = np.load(target) != level(source, theirs, slope=summary.recipe.slope)
    assert 0 < changed.sum() <= summary.details["mended"] < source.size


def test_a_given_slope_overrides_the_measured_one(noisy, tmp_path):
    recipe = Recipe(preset="denoise", slope=0)
    summary = simplify_stack(noisy[1], tmp_path / "out.npy", recipe, axes="ZYX")
    assert summary.details["noise"][0]["slope"] == 0
    assert streamlev.is_leveling(noisy[1], np.load(tmp_path / "out.npy"))


def test_masked_voxels_are_not_taken_for_noise(noisy, tmp_path):
    source = np.ma.array(noisy[0].copy())
    source[:, :, :20] = np.random.default_rng(1).integers(0, 60000, (12, 72, 20))
    source[:, :, :20] = np.ma.masked
    for name, chunks in (("whole.npy", None), ("chunked.npy", 32)):
        resources = Resources(chunks=chunks)
        summary = simplify_stack(source, tmp_path / name, DENOISE, axes="ZYX", resources=resources)
    assert summary.details["noise"][0]["deviation"] == pytest.approx(DEVIATIONS[0], rel=0.1)
    assert np.array_equal(np.load(tmp_path / "whole.npy"), np.load(tmp_path / "chunked.npy"))
    assert verify_stack(source, tmp_path / "chunked.npy", slope=None, axes="ZYX").passed


def test_a_stack_without_noise_is_left_as_it_is_with_a_warning(truth, tmp_path):
    summary = simplify_stack(truth[0], tmp_path / "out.npy", DENOISE, axes="ZYX")
    assert ["found no noise" in warning for warning in summary.warnings] == [True]
    assert np.array_equal(np.load(tmp_path / "out.npy"), truth[0])
