import json
import os
import re
import shutil
import subprocess
from fractions import Fraction

import av
import numpy as np
import pytest
from click.testing import CliRunner

from streamlev import InputError, Recipe, simplify_video
from streamlev.cli.compare import compare
from streamlev.jobs.compare import video as job
from streamlev.jobs.video import trials
from streamlev.metrics import sampling
from streamlev.settings.encoding import Encoding
from tests.support.browser import drag_divider, needs_chromium, opened
from tests.support.footage import filmed, scene

AWKWARD_NAME = '<b>x&"y".mp4'
NOISY = filmed(scene(24, (96, 128), (0, 1)) / 2 + 64, 5)


def write(path, lumas, pixel_format="yuv420p", codec="ffv1", ticks=None, **options):
    with av.open(os.fspath(path), "w") as file:
        stream = file.add_stream(codec, 25, options)
        context = stream.codec_context
        context.height, context.width, context.pix_fmt = *lumas[0].shape, pixel_format
        for number, luma in enumerate(lumas):
            frame = av.VideoFrame.from_ndarray(luma, "gray").reformat(format=pixel_format)
            frame.pts, frame.time_base = ticks[number] if ticks else number, Fraction(1, 25)
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    return path


def compared(source, recipe=None, **encoding):
    report = source.with_suffix(".html")
    summary = job.compare_video(source, report, recipe, encoding=Encoding(**encoding)).as_dict()
    assert summary["reason"] in report.read_text(encoding="utf-8")
    return json.loads(json.dumps(summary, allow_nan=False))


@pytest.fixture
def noisy(tmp_path):
    return write(tmp_path / "noisy.mkv", NOISY)


def test_noisy_footage_is_worth_it_and_the_command_says_so(noisy, monkeypatch):
    monkeypatch.chdir(noisy.parent)
    done = CliRunner().invoke(compare, ["noisy.mkv"], catch_exceptions=False)
    assert done.stdout.startswith("noisy.mkv: worth it.")
    assert float(re.search(r"by PSNR +(\S+)%", done.stdout)[1]) < -10
    assert sorted(path.name for path in noisy.parent.iterdir()) == [
        "noisy.compare.html",
        "noisy.mkv",
    ]
    with pytest.raises(InputError, match="--overwrite"):
        CliRunner().invoke(compare, ["noisy.mkv"], catch_exceptions=False)


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg")
def test_a_trial_is_what_video_writes_and_ffmpeg_scores(noisy):
    summary, output = compared(noisy), noisy.with_name("out.mkv")
    simplify_video(noisy, output, encoder_options={"threads": 1})
    command = ["ffmpeg", "-i", output, "-i", noisy, "-lavfi", "psnr", "-f", "null", "-"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    trial = summary["trials"]["simplified"][1]
    assert trial["psnr"] == pytest.approx(float(re.search(r"PSNR y:(\S+)", log)[1]), abs=0.01)
    with av.open(output) as file:
        size = sum(packet.size for packet in file.demux())
    assert summary["estimate"]["simplified_bytes"] == pytest.approx(size, rel=0.01)


def test_clean_footage_is_not_worth_it(tmp_path):
    summary = compared(write(tmp_path / "clean.mkv", filmed(scene(24, speed=(2, 0)), 0)))
    assert summary["verdict"] == "not worth it"
    assert abs(summary["bd_rate"]["psnr"]) < 1


def test_curves_apart_give_no_figure(noisy):
    summary = compared(noisy, Recipe(preset="cartoon", radius="0,12,12"))
    assert summary["verdict"] == "no figure"
    assert summary["bd_rate"] == {"psnr": None, "vmaf_neg": None}


@pytest.mark.parametrize("lumas", [NOISY[:1], NOISY[:5, :2, :2].copy(), NOISY[:5] * 0])
def test_one_frame_a_tiny_picture_and_black(tmp_path, lumas):
    summary = compared(write(tmp_path / "in.mkv", lumas))
    assert summary["frames"] == len(lumas)
    assert summary["verdict"] != "worth it"
    assert "too few" in summary["warnings"][0]


@pytest.mark.parametrize(
    ("pixel_format", "codec", "chosen"),
    [
        ("bgra", None, "x264"),
        ("yuv422p10le", None, "x265"),
        ("gray", "vp9", "vp9"),
        ("yuv420p", "av1", "av1"),
    ],
)
def test_other_formats_and_codecs(tmp_path, pixel_format, codec, chosen):
    source = write(tmp_path / "in.mkv", NOISY[:8, :64, :80].copy(), pixel_format)
    summary = compared(source, codec=codec)
    assert summary["codec"] == chosen
    qualities = [trial["psnr"] for trial in summary["trials"]["plain"]]
    assert qualities == sorted(qualities, reverse=True)
    assert 25 < qualities[-1] < qualities[0] < 60


@pytest.mark.parametrize(("size", "flags"), [((96, 128), "+ildct"), ((95, 127), "-ildct")])
def test_a_long_video_is_sampled_and_its_size_estimated(tmp_path, monkeypatch, size, flags):
    monkeypatch.setattr(job, "PIXELS", 4 * 32 * 48 * 64)
    monkeypatch.setattr(sampling, "_CROP_AREA", 48 * 64)
    lumas = filmed(np.repeat(scene(1, size) / 2, 300, 0), 8)
    source = write(tmp_path / "long.mp4", lumas, "yuv444p", "libx264", crf="5", flags=flags)
    summary = compared(source, crf=16)
    assert [sample["frames"] for sample in summary["samples"]] == [32] * 4
    assert summary["sample_size"] == [64, 48]
    written = simplify_video(source, tmp_path / "plain.mkv", Recipe(strength=0), crf=16)
    size = written.details["output_bytes"]
    assert summary["estimate"]["plain_bytes"] == pytest.approx(size, rel=0.2)


@pytest.mark.parametrize("name", ["paused.mkv", "paused.mp4"])
@pytest.mark.parametrize("budget", [1000, 128], ids=["whole", "sampled"])
def test_pauses_are_not_counted_as_frames(tmp_path, monkeypatch, name, budget):
    lumas = filmed(np.repeat(scene(1, (32, 48)) / 2, 200, 0), 8)
    # Bursts of 50 frames with ten minutes between them, and an hour before the last.
    ticks = [n + n // 50 * 15_000 + n // 150 * 90_000 for n in range(200)]
    source = write(tmp_path / name, lumas, codec="libx264", ticks=ticks, crf="5")
    monkeypatch.setattr(job, "PIXELS", budget * lumas[0].size)
    tried, encode = {}, trials.try_encoding

    def noting(frames, sample, *arguments, **options):
        tried[sample] = list(sample)
        return encode(frames, sample, *arguments, **options)

    monkeypatch.setattr(trials, "try_encoding", noting)
    summary = compared(source, crf=16)
    seen = [planes[0].tobytes() for frames in tried.values() for planes in frames]
    assert summary["frames"] == 200
    assert len(seen) == len(set(seen)) == min(budget, 200)
    written = simplify_video(source, tmp_path / "plain.mkv", Recipe(strength=0), crf=16)
    size = written.details["output_bytes"]
    assert summary["estimate"]["plain_bytes"] == pytest.approx(size, rel=0.3)


def test_a_stream_of_unknown_length_is_sampled_from_its_start(tmp_path, monkeypatch):
    monkeypatch.setattr(job, "PIXELS", 32 * NOISY[0].size)
    summary = compared(write(tmp_path / "raw.h264", np.tile(NOISY, (2, 1, 1)), codec="libx264"))
    assert (summary["samples"], summary["estimate"]) == ([{"start": 0, "frames": 32}], None)
    assert "not known" in summary["warnings"][0]


def test_unusable_requests_write_nothing(noisy):
    with pytest.raises(InputError, match="no CRF"):
        compared(noisy, codec="ffv1")
    with pytest.raises(InputError, match=r"\.html"):
        job.compare_video(noisy, noisy, overwrite=True)
    assert list(noisy.parent.iterdir()) == [noisy]


@needs_chromium
def test_the_report_in_a_browser(tmp_path):
    source = write(tmp_path / AWKWARD_NAME, NOISY, codec="libx264", crf="10")
    job.compare_video(source, tmp_path / "report.html")
    with opened(tmp_path / "report.html") as page:
        assert page.inner_text("h1") == AWKWARD_NAME
        assert page.title().startswith(AWKWARD_NAME)
        assert page.locator("b").count() == 0
        assert page.locator("polyline").count() == 4
        assert page.evaluate("[...document.images].map(i => i.naturalWidth)") == [128] * 3
        assert drag_divider(page, page.locator(".frame").first, 0.2) == pytest.approx(0.2, abs=0.02)
