"""`--preset auto`, `--min-vmaf`, `--min-saving` and `--keep-mtime`."""

import os

import av
import numpy as np
import pytest
from click.testing import CliRunner

from streamlev import InputError, Recipe, Resources, simplify_video
from streamlev.cli.video import video
from streamlev.errors import Terminated
from streamlev.jobs.compare.video import compare_video
from streamlev.jobs.video import choice
from streamlev.media.video.planes import PlaneLayout, to_planes
from streamlev.metrics.quality import VMAF, vmaf
from tests.support.footage import filmed, scene

AUTO, NONE = Recipe(preset="auto"), Recipe(preset="none")
SHAPE = (96, 128)


def write(path, lumas, codec="ffv1", **options):
    with av.open(os.fspath(path), "w") as file:
        stream = file.add_stream(codec, 25, options, width=SHAPE[1], height=SHAPE[0])
        for luma in lumas:
            frame = av.VideoFrame.from_ndarray(luma, "gray").reformat(format="yuv420p")
            file.mux(stream.encode(frame))
        file.mux(stream.encode())
    return path


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    return write(tmp_path_factory.mktemp("noisy") / "in.mkv", filmed(scene(24, SHAPE, (0, 1)), 4))


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """Already compressed much harder than our default CRF does."""
    lumas = np.tile(filmed(scene(40, SHAPE, (0, 1)), 1), (8, 1, 1))
    return write(tmp_path_factory.mktemp("small") / "in.mp4", lumas, "libx264", crf="40")


def measured_vmaf(result, source):
    with av.open(str(result)) as shown, av.open(str(source)) as original:
        lumas = ((to_planes(f)[0] for f in file.decode(video=0)) for file in (shown, original))
        return vmaf(zip(*lumas, strict=True), PlaneLayout(*SHAPE[::-1], "yuv420p"), 1, VMAF)


@pytest.mark.parametrize(("codec", "target"), [("x264", 92), ("x264", 70), ("av1", 90)])
def test_the_output_just_reaches_the_vmaf_asked_for(noisy, codec, target, tmp_path):
    summary = simplify_video(noisy, tmp_path / "out.mkv", NONE, codec=codec, min_vmaf=target)
    assert target - 0.5 <= measured_vmaf(tmp_path / "out.mkv", noisy) <= target + 1.5
    assert summary.details["search"]["vmaf"] >= target


def test_a_target_against_the_denoised_frames_lets_the_noise_go(tmp_path):
    source = write(tmp_path / "in.mkv", filmed(scene(12, (96, 128), (0, 1)), 12))
    simplify_video(source, reference := tmp_path / "clean.y4m", Recipe(preset="denoise"))
    kept = simplify_video(source, tmp_path / "kept.mp4", NONE, min_vmaf=95)
    assert any("--vmaf-reference denoised" in warning for warning in kept.warnings)
    with pytest.raises(InputError, match="or --vmaf-reference denoised"):
        simplify_video(
            source,
            tmp_path / "no.mp4",
            Recipe(preset="denoise"),
            min_vmaf=95,
            vmaf_reference="source",
        )
    gone = simplify_video(source, tmp_path / "gone.mp4", Recipe(preset="denoise"), min_vmaf=95)
    assert gone.details["search"]["vmaf_reference"] == "denoised"
    assert measured_vmaf(tmp_path / "gone.mp4", reference) == pytest.approx(95, abs=1.5)
    assert gone.details["output_bytes"] < kept.details["output_bytes"] / 2


def test_a_vmaf_out_of_reach_is_an_error_that_names_the_best(noisy, tmp_path):
    blurred = Recipe(sigma=3, slope=255, max_error="none")
    with pytest.raises(InputError, match=r"no CRF reaches VMAF 95: --crf 1 gives \d"):
        simplify_video(noisy, tmp_path / "out.mp4", blurred, min_vmaf=95)
    assert not list(tmp_path.iterdir())


def test_auto_filters_noisy_footage_and_names_its_choice(noisy, tmp_path):
    done = CliRunner().invoke(video, [str(noisy), str(tmp_path / "a.mp4"), "--preset", "AUTO"])
    summary = simplify_video(noisy, tmp_path / "b.mp4", AUTO, resources=Resources(workers=1))
    recipe, figures = summary.recipe, summary.details["search"]["candidates"]
    assert (
        figures[summary.details["search"]["preset"]]["bd_rate"]
        == min(each["bd_rate"] for each in figures.values())
        < -5
    )
    named = f"chose --preset {recipe.preset}: slope {recipe.slope}, max error {recipe.max_error}"
    assert named in done.stdout
    assert f"{figures['fast']['bd_rate']:+.1f}% bytes" in done.stdout
    simplify_video(noisy, tmp_path / "c.mp4", Recipe(preset=recipe.preset))
    assert (tmp_path / "c.mp4").read_bytes() == (tmp_path / "a.mp4").read_bytes()


def test_auto_takes_no_filter_where_every_one_does_harm(noisy, tmp_path):
    harmful = Recipe(preset="auto", sigma=(0, 2, 2), slope=255, horizon="closed")
    summary = simplify_video(noisy, tmp_path / "out.mp4", harmful, min_vmaf=90)
    assert (summary.recipe.preset, summary.recipe.max_error) == ("none", 0)


def test_a_resumed_job_does_not_search_again(noisy, tmp_path):
    stages = []

    def run(stop_at):
        def progress(stage, done, total, unit):
            stages.append(stage)
            if stage == "leveling" and done == stop_at:
                raise Terminated

        recipe = Recipe(preset="fast", segment=8)
        return simplify_video(noisy, tmp_path / "out.mp4", recipe, min_vmaf=80, progress=progress)

    with pytest.raises(Terminated):
        run(stop_at=20)
    assert "searching" in stages
    stages.clear()
    assert run(stop_at=None).details["resumed_frames"] == 16
    assert "searching" not in stages
    assert [path.name for path in tmp_path.iterdir()] == ["out.mp4"]


def test_a_cluster_makes_the_same_choice(noisy, scheduler, tmp_path):
    here, there = (
        simplify_video(noisy, tmp_path / name, NONE, min_vmaf=85, resources=resources)
        for name, resources in (("a.mp4", None), ("b.mp4", Resources(scheduler=scheduler)))
    )
    assert here.details["search"] == there.details["search"]


def test_a_larger_output_is_a_warning_and_compare_says_so(small, noisy, tmp_path):
    [warning] = simplify_video(small, tmp_path / "a.mp4", NONE).warnings
    assert "is larger than the input" in warning
    assert not simplify_video(small, tmp_path / "b.mkv", NONE, codec="ffv1").warnings
    found = compare_video(small, tmp_path / "page.html").details
    assert found["verdict"] == "not worth it"
    assert found["estimate"]["source_bytes"] == small.stat().st_size


def test_too_small_a_saving_writes_nothing_and_spares_the_old_output(small, noisy, tmp_path):
    (target := tmp_path / "out.mp4").write_text("old")
    summary = simplify_video(small, target, NONE, min_saving=10, overwrite=True)
    assert "misses --min-saving 10" in summary.details["skipped"]
    assert (summary.details["output_bytes"], summary.warnings) == (0, ())
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
    kept = simplify_video(noisy, target, NONE, min_saving="50%", overwrite=True).details
    assert (kept["skipped"], kept["output_bytes"]) == (None, target.stat().st_size)


def test_a_clear_estimate_saves_the_encode(small, tmp_path, monkeypatch):
    monkeypatch.setattr(choice, "_FEW", (64 * 64 * 128, 4))
    details = simplify_video(small, tmp_path / "out.mp4", NONE, crf=10, min_saving=10).details
    assert (details["frames"], "about" in details["skipped"]) == (0, True)
    assert not list(tmp_path.iterdir())


def test_the_output_can_keep_the_sources_modification_time(noisy, tmp_path):
    os.utime(noisy, (0, 1_234_567_890))
    simplify_video(noisy, tmp_path / "out.mp4", NONE, keep_mtime=True)
    assert (tmp_path / "out.mp4").stat().st_mtime == 1_234_567_890


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("out.mp4", {"min_vmaf": 90, "crf": 20}, "not both"),
        ("out.mp4", {"min_vmaf": 101}, "below 100"),
        ("out.mp4", {"min_vmaf": 90, "encoder_options": {"b": "1M"}}, "fixes the rate"),
        ("out.y4m", {"recipe": AUTO}, "has no CRF"),
        ("out.mp4", {"min_saving": 5, "duration": 0.5}, "whole files"),
        ("-", {"keep_mtime": True}, "not pipes"),
    ],
)
def test_what_cannot_be_chosen_is_refused(noisy, name, options, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=cause):
        simplify_video(noisy, name, **options)
    assert not list(tmp_path.iterdir())
