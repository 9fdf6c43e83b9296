"""`verify` on videos."""

import numpy as np
import pytest

from streamlev import Recipe, is_leveling
from streamlev.jobs.verify.video import verify_video
from streamlev.settings.encoding import Excerpt
from tests.support.videos import ffmpeg, make, needs_ffmpeg, simplify, verify, warned

pytestmark = needs_ffmpeg

FLAT = Recipe(slope=0, max_error=4)


def write(path, frames, scan="p", chroma="444"):
    """Y4M from samples shaped (frame, plane, y, x)."""
    height, width = frames.shape[2:]
    header = f"YUV4MPEG2 W{width} H{height} F25:1 I{scan} C{chroma}\n".encode()
    path.write_bytes(header + b"".join(b"FRAME\n" + frame.tobytes() for frame in frames))
    return path


@pytest.mark.parametrize("scan", "pt")
@pytest.mark.parametrize("frame", [0, 31, 32, 33, 64])
def test_the_first_breach_is_placed(tmp_path, frame, scan):
    samples = np.full((65, 3, 8, 8), 100, np.uint8)
    source = write(tmp_path / "in.y4m", samples, scan)
    samples[frame, 2, 5, 3] = samples[-1, 2, 7, 7] = 110
    verdict = verify(source, write(tmp_path / "out.y4m", samples, scan), FLAT)
    place = {"plane": "V", "frame": frame, "y": 5, "x": 3}
    assert (verdict.not_leveled.count, verdict.not_leveled.first) == (2, place)
    assert (verdict.moved_too_far.count, verdict.moved_too_far.first) == (2, place)
    assert (verdict.samples, verdict.changed) == (samples.size, 2)


def test_a_step_between_two_blocks_of_frames_is_seen(tmp_path):
    samples = np.full((64, 3, 4, 4), 100, np.uint8)
    source = write(tmp_path / "in.y4m", samples)
    samples[32:] += 1
    verdict = verify(source, write(tmp_path / "out.y4m", samples), FLAT)
    assert (verdict.not_leveled.count, verdict.not_leveled.first["frame"]) == (3 * 16, 32)


@pytest.mark.parametrize(("step", "passes"), [(8, True), (9, False)])
def test_the_slope_counts_8_bit_levels(tmp_path, step, passes):
    samples = np.full((2, 3, 4, 4), 400, "<u2")
    source = write(tmp_path / "in.y4m", samples, chroma="444p10")
    samples[..., 2:] += step
    output = write(tmp_path / "out.y4m", samples, chroma="444p10")
    assert verify(source, output, Recipe(slope=2)).passed == passes


def test_our_output_passes_and_a_blurred_copy_fails(tmp_path):
    source = make(tmp_path / "in.y4m", "-pix_fmt", "gray", frames=30)
    simplify(source, output := tmp_path / "out.mkv", Recipe(), codec="ffv1")
    verdict = verify(source, output, Recipe())
    assert verdict.passed
    assert verdict.changed
    before, after = (
        np.frombuffer(ffmpeg("-i", path, "-f", "rawvideo", "-"), np.uint8).reshape(30, 48, 64)
        for path in (source, output)
    )
    assert is_leveling(before, after, slope=Recipe().for_video().slope)
    ffmpeg("-i", source, "-vf", "gblur=sigma=1", blurred := tmp_path / "blurred.y4m")
    verdict = verify(source, blurred, Recipe())
    assert verdict.not_leveled.count
    assert not verdict.warnings


def test_a_lossy_output_fails_with_the_way_out(clip, tmp_path):
    simplify(clip, output := tmp_path / "out.mp4", FLAT)
    verdict = verify(clip, output, FLAT)
    assert not verdict.passed
    assert warned(verdict, "out.mp4 is h264", "--codec ffv1")


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((4, 3, 8, 8), "it has 4 frames, not 6"),
        ((9, 3, 8, 8), "it has 9 frames, not 6"),
        ((6, 3, 8, 4), "its frames are 4x8, not 8x8"),
    ],
)
def test_videos_that_cannot_be_compared(tmp_path, shape, message):
    source = write(tmp_path / "in.y4m", np.zeros((6, 3, 8, 8), np.uint8))
    verdict = verify(source, write(tmp_path / "out.y4m", np.zeros(shape, np.uint8)))
    assert (verdict.passed, verdict.mismatch) == (False, message)


def test_an_excerpt(clip, tmp_path):
    excerpt, output = {"start": 0.1, "duration": 0.2}, tmp_path / "out.y4m"
    simplify(clip, output, FLAT, **excerpt)
    assert verify_video(clip, output, Recipe(slope=0, max_error=4), Excerpt(**excerpt)).passed


def test_alpha_must_be_untouched(tmp_path):
    samples = np.zeros((3, 4, 8, 8), np.uint8)
    source = write(tmp_path / "in.y4m", samples, chroma="444alpha")
    samples[1, 3] = 1
    verdict = verify(source, write(tmp_path / "out.y4m", samples, chroma="444alpha"))
    assert verdict.mismatch == "its alpha channel differs, first in frame 1"


def test_fps_picks_the_same_excerpt_of_a_raw_stream(tmp_path):
    source = make(tmp_path / "in.mjpeg", "-pix_fmt", "yuvj420p")
    simplify(source, output := tmp_path / "out.mkv", codec="ffv1", fps=12, start=0.25)
    rule = Recipe(slope=255, max_error=255)
    assert verify_video(source, output, rule, Excerpt(start=0.25, fps=12)).passed
    assert (
        verify_video(source, output, rule, Excerpt(start=0.25)).mismatch == "it has 9 frames, not 5"
    )
