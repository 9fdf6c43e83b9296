import json
import shlex
from pathlib import Path

import click
import numpy as np
import pytest
import tifffile
import zarr
from click.testing import CliRunner
from PIL import Image
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from streamlev import InputError
from streamlev.cli import streamlev
from streamlev.jobs.compare import stack as job
from streamlev.jobs.compare import stack_samples
from streamlev.jobs.compare.stack_findings import judge_channel
from streamlev.media.stack import open_labelled
from tests.support.browser import drag_divider, needs_chromium, opened

AWKWARD = "<b>x&\"y' $(z)"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments):
    arguments = [*map(str, arguments), "--json"]
    done = CliRunner().invoke(streamlev, arguments, catch_exceptions=False, standalone_mode=False)
    return json.loads(done.stdout)


def compare(*arguments):
    return run("compare", *arguments, "--report", "page.html", "--overwrite")


def blobs(shape, sigma=4):
    """Bright patches on a flat ground."""
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), sigma)
    return 1000 + 300 * np.tanh(np.maximum(field / field.std() - 0.7, 0))


def noisy(clean, deviation=30):
    return np.random.default_rng(1).normal(clean, deviation).round().astype(np.uint16)


def scores(image, truth):
    fitted = np.polyval(np.polyfit(image.ravel(), truth.ravel(), 1), image)
    metrics = peak_signal_noise_ratio, structural_similarity
    return [metric(truth, fitted, data_range=np.ptp(truth)) for metric in metrics]


@pytest.mark.parametrize("shape", [(90, 110), (12, 50, 60)], ids=str)
def test_the_figures_are_those_of_the_command_that_it_prints(shape):
    clean = blobs(shape)
    np.save("in.npy", source := noisy(clean))
    np.save("truth.npy", truth := clean / 7 + 5)
    summary = compare("in.npy", "--truth", "truth.npy", "--strength", 0.9)
    assert (summary["verdict"], summary["recipe"]["preset"]) == ("worth it", "denoise")
    run(*shlex.split(summary["command"])[1:])
    [channel] = summary["channels"]
    for version, image in (("source", source), ("result", open_labelled("OUT.zarr").read())):
        found = [channel[metric][version] for metric in ("psnr", "ssim")]
        assert found == pytest.approx(scores(image, truth), abs=2e-4)
    assert channel["noise"] == pytest.approx(30, rel=0.15)
    stored = sum(path.stat().st_size for path in Path("OUT.zarr").rglob("*") if path.is_file())
    assert summary["estimate"]["output_bytes"] == pytest.approx(stored, rel=0.2)


def test_samples_stand_for_the_whole_stack(monkeypatch):
    clean = blobs((2, 30, 70, 80), (0, 4, 4, 4))
    np.save("in.npy", noisy(clean, np.reshape([10, 40], (2, 1, 1, 1))))
    np.save("truth.npy", clean)
    arguments = "in.npy", "--truth", "truth.npy", "--axes", "CZYX"
    whole = compare(*arguments)
    monkeypatch.setattr(job, "WHOLE_SAMPLES", 0)
    monkeypatch.setattr(job, "SECONDS", 1e9)
    monkeypatch.setattr(stack_samples, "_SIDE", 48)
    sampled = compare(*arguments)
    assert 10 * sampled["sampled"] < whole["sampled"] == clean.size
    for part, exact, deviation in zip(
        sampled["channels"], whole["channels"], (10, 40), strict=True
    ):
        assert [view["axes"] for view in part["views"]] == ["XY", "XZ", *["XY"] * 4]
        assert part["removed"] == pytest.approx(deviation, rel=0.2)
        assert part["slope"] == exact["slope"]
        assert part["psnr"]["result"] == pytest.approx(exact["psnr"]["result"], abs=1)


def test_a_terabyte_is_sampled_and_the_rest_skipped_when_time_is_up(monkeypatch):
    monkeypatch.setattr(job, "SECONDS", 0)
    zarr.create_array("huge.zarr", shape=(2, *[8000] * 3), chunks=(1, 64, 64, 64), dtype="uint8")
    summary = compare("huge.zarr", "--axes", "CZYX")
    assert summary["verdict"] == "not worth it"
    assert summary["sampled"] < 1e6 < 1e12 < summary["estimate"]["input_bytes"]
    assert any("first 1 of 2 channels" in warning for warning in summary["warnings"])


def test_a_loss_of_detail_is_warned_of():
    clean = blobs((90, 110), 3)
    np.save("in.npy", noisy(clean, 5))
    np.save("truth.npy", clean)
    assert compare("in.npy", "--sigma", 4)["verdict"] == "check the detail"
    assert (
        "further from the truth"
        in compare("in.npy", "--sigma", 4, "--truth", "truth.npy")["reason"]
    )
    own = compare("in.npy", "--marker-from", "truth.npy")
    assert own["verdict"] != "check the detail"
    assert "--marker-from truth.npy" in own["command"]


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({}, "worth it"),
        ({"removed": 13}, "check the detail"),
        ({"noise": 0}, "check the detail"),
        ({"coarse_share": 0.3}, "check the detail"),
        ({"correlation": 0.5}, "check the detail"),
        ({"correlation": 0.5, "range": 1000}, "worth it"),
        ({"removed": 2}, "not worth it"),
        ({"range": 10_000}, "not worth it"),
        ({"psnr": {"source": 30, "result": 30.2}}, "not worth it"),
        ({"psnr": {"source": None, "result": 40}}, "check the detail"),
        ({"removed": 13, "psnr": {"source": 30, "result": 34}}, "worth it"),
    ],
)
def test_verdicts(changes, verdict):
    figures = {"noise": 10, "removed": 9, "range": 100, "coarse_share": 0.03, "correlation": 0}
    assert judge_channel(figures | changes)[0] == verdict


def test_padding_and_missing_voxels_do_not_count():
    image = noisy(blobs((100, 160))).astype(np.float32)
    image[:, :60], image[:20, -30:] = 0, np.nan
    image[-20:, -30:] = np.finfo(np.float32).min
    np.save("in.npy", image)
    [channel] = compare("in.npy", "--truth", "in.npy")["channels"]
    assert channel["removed"] == pytest.approx(30, rel=0.2)
    assert 25 < channel["psnr"]["result"] < 45


@pytest.mark.parametrize(
    ("shape", "axes"), [((50,), "X"), ((1, 1), "YX"), ((3, 9, 1), "ZYX"), ((3, 9, 7, 3), "TYXS")]
)
def test_odd_shapes_work(shape, axes):
    np.save("in.npy", noisy(np.full(shape, 500)))
    summary = compare("in.npy", "--axes", axes, "--truth", "in.npy")
    assert summary["sampled"] == np.prod(shape)


def test_an_image_is_a_stack_unless_a_flag_is_for_video():
    Image.fromarray((noisy(blobs((64, 64))) // 8).astype(np.uint8)).save("in.png")
    assert "channels" in compare("in.png")
    for flags in (["--crf", 20], ["--preset", "fast"]):
        assert "bd_rate" in compare("in.png", *flags)


def test_unusable_requests_write_nothing():
    np.save("in.npy", np.zeros((9, 9)))
    np.save("small.npy", np.zeros((8, 9)))
    Path("in.mp4").touch()
    for arguments, cause in [
        (["in.npy", "--truth", "small.npy"], "small.npy is 8×9.*one shape"),
        (["in.npy", "--crf", 20], "--crf is for video"),
        (["in.npy", "--preset", "clean"], "--preset clean is for video"),
        (["in.mp4", "--truth", "in.npy"], "--truth is for stacks"),
        (["absent.tif", "--truth", "in.npy"], "(?i)no such file"),
    ]:
        with pytest.raises((InputError, click.UsageError), match=cause):
            compare(*arguments)
    assert not list(Path().glob("*html*"))


@needs_chromium
def test_the_page_in_a_browser(tmp_path):
    metadata = {"axes": "CZYX", "Channel": {"Name": ["<b>one</b>", "</script><b>"]}}
    metadata |= {"PhysicalSizeZ": 3, "PhysicalSizeY": 1, "PhysicalSizeX": 1}
    name = f"{AWKWARD}.ome.tif"
    tifffile.imwrite(name, noisy(blobs((2, 10, 50, 60))), ome=True, metadata=metadata)
    summary = compare(name)
    with opened(tmp_path / "page.html") as page:
        assert page.inner_text("h1") == name
        assert shlex.split(page.inner_text("code"))[2] == name
        assert page.locator("b").count() == 0
        assert summary["reason"] in page.inner_text("#verdict")
        assert page.locator("polyline").count() == 4

        section = page.locator("section").nth(1)
        assert "</script><b>" in section.locator("h2").inner_text()
        sizes = section.locator("img:visible").evaluate_all(
            "images => images.map(i => [i.naturalWidth, i.naturalHeight])"
        )
        assert sizes == [[60, 50]] * 3 + [[60, 30]] * 3
        assert section.locator("button").all_inner_texts() == [f"z={z}" for z in (1, 3, 5, 7, 9)]
        shown = section.locator(".slice:visible")
        assert section.locator("[aria-pressed=true]").inner_text() in shown.inner_text()
        for place in ("z=1", "z=9"):
            section.get_by_role("button", name=place).click()
            assert f"XY at {place}" in shown.inner_text()
        assert drag_divider(page, shown, 0.2) == pytest.approx(0.2, abs=0.02)
