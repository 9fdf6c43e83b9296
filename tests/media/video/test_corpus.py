"""Real files from phones, cameras and broadcasts, with `ffprobe` as the judge."""

import os
from pathlib import Path

import pytest

from streamlev import Recipe
from tests.support.video_judge import account, unexplained
from tests.support.videos import (
    FASTEST,
    UNCHANGED,
    ffmpeg,
    needs_ffmpeg,
    pictures_of,
    probe,
    simplify,
    sound_of,
    times_of,
    verify,
    video_of,
)

_CORPUS = Path(os.environ.get("STREAMLEV_CORPUS", "no corpus"))
CONTAINERS = sorted(f"containers/{path.name}" for path in _CORPUS.glob("containers/*"))
CONTAINERS += ["speed/rooftop_hdr10_1080p.mp4"]
QUALITY = ["carphone.mkv", "desk.mkv", "euroc.mkv", "foreman.mkv"]

pytestmark = needs_ffmpeg


def fastest_options(source, suffix):
    is_vp9 = suffix == ".webm" or (suffix == ".mkv" and "alpha" in source.name)
    return None if suffix == ".gif" else FASTEST["vp9"] if is_vp9 else {"preset": "superfast"}


@pytest.mark.parametrize("name", CONTAINERS)
def test_a_file_arrives_whole_or_with_a_warning(corpus, tmp_path, name):
    source = corpus / name
    before = account(source)
    for suffix in {source.suffix, ".mp4", ".mkv"}:
        output = tmp_path / f"out{suffix}"
        options = fastest_options(source, suffix)
        summary = simplify(source, output, UNCHANGED, encoder_options=options)
        after = account(output)
        assert unexplained(before, after, summary.warnings) == {}, suffix
        assert not summary.details["damaged"]
        if suffix != ".gif":
            assert after[0]["audio stream"].total() == before[0]["audio stream"].total()


@pytest.mark.parametrize("name", CONTAINERS)
def test_no_error_allowed_means_the_same_pictures_and_sound(corpus, tmp_path, name):
    source, output = corpus / name, tmp_path / "out.mkv"
    simplify(source, output, Recipe(max_error=0, radius=1), codec="ffv1")
    decoder = ("-c:v", "libvpx-vp9") if "alpha" in name else ()
    assert pictures_of(output) == pictures_of(source, decoder=decoder)
    sounds = [s for s in probe(source)["streams"] if s["codec_type"] == "audio"]
    for stream in range(len(sounds)):
        assert sound_of(output, stream) == sound_of(source, stream)


@pytest.mark.parametrize("name", QUALITY)
def test_the_default_recipe_gives_a_leveling_and_a_blur_does_not(corpus, tmp_path, name):
    source, output, blurred = corpus / "quality" / name, tmp_path / "out.mkv", tmp_path / "blur.mkv"
    simplify(source, output, Recipe(), codec="ffv1")
    verdict = verify(source, output, Recipe())
    assert verdict.passed
    assert verdict.changed
    ffmpeg("-i", source, "-vf", "gblur=sigma=1", "-c:v", "ffv1", blurred)
    assert verify(source, blurred, Recipe()).not_leveled.count


@pytest.mark.parametrize("name", ["bikes.mp4", "graffiti_1080p60.mp4"])
def test_every_timestamp_is_kept(corpus, tmp_path, name):
    source, output = corpus / "speed" / name, tmp_path / "out.mp4"
    simplify(source, output, Recipe(segment=48))
    assert times_of(output) == times_of(source)
    assert video_of(output)["nb_frames"] == video_of(source)["nb_frames"]
