"""Stacks that 2c52301 denoised, by another measure of the noise than today's."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamlev import denoise, measure_noise, open_stack, simplify_stack, verify
from streamlev.storage.names import digest
from tests.released.archive import unpack
from tests.released.make_2c52301_noise import CHUNKS, DENOISE, KINDS

ATTRIBUTES = json.loads(Path(__file__).with_name("noise_version_1.json").read_text())


@pytest.fixture(autouse=True)
def released(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unpack("2c52301_noise.zip")


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("recipe", [None, DENOISE])
def test_its_outputs_verify_by_the_slope_that_they_recorded(kind, recipe):
    attributes, source = ATTRIBUTES[kind], open_stack(f"{kind}.npy")
    slope = json.loads(attributes["streamlev_recipe"])["slope"]
    assert not 0.5 < slope / measure_noise(source).slopes[0] < 2
    as_array = source.copy(data=open_stack(f"{kind}.tif").values).assign_attrs(attributes)
    for result in (f"{kind}.tif", as_array):
        verdict = verify(source, result, recipe)
        assert (verdict.passed, verdict.slopes, verdict.repaired) == (True, (slope,), 0)


@pytest.mark.parametrize("kind", KINDS)
def test_its_noise_as_json_gives_the_samples_that_it_gave(kind):
    noise = ATTRIBUTES[kind]["streamlev_noise"]
    assert json.loads(noise)["version"] == 1
    assert_array_equal(denoise(np.load(f"{kind}.npy"), noise=noise), open_stack(f"{kind}.tif"))


def test_its_unfinished_job_starts_afresh_and_says_why(caplog):
    then, now = Path(Path("folder.txt").read_text(), "out.npy"), Path("out.npy").absolute()
    Path(f".streamlev-{digest(str(then))}").rename(f".streamlev-{digest(str(now))}")
    summary = simplify_stack("soft.npy", "out.npy", DENOISE, resources=CHUNKS)
    assert "starting afresh: the algorithm changed" in caplog.text
    assert not summary.details["resumed"]
    assert_array_equal(np.load("out.npy"), denoise(np.load("soft.npy")))
