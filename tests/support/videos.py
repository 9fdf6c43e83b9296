"""Making small videos with FFmpeg's own tools, and judging ours by them."""

import hashlib
import json
import shutil
import subprocess
from fractions import Fraction

import pytest

from streamlev import Recipe, simplify_video
from streamlev.jobs.verify.video import verify_video

needs_ffmpeg = pytest.mark.skipif(
    not (shutil.which("ffmpeg") and shutil.which("ffprobe")), reason="needs ffmpeg and ffprobe"
)


def slow(*values):
    """A case of a parametrized test that only the slow tier takes."""
    return pytest.param(*values, marks=pytest.mark.slow)


# The least work that still changes the picture, for tests that are about the file around it.
QUICK = Recipe(marker="temporal", radius=1, window=8, lookahead=2)
UNCHANGED = Recipe(marker="temporal", radius=0, max_error=0, window=64)
FASTEST = {
    "x264": {"preset": "ultrafast"},
    "x265": {"preset": "ultrafast"},
    "vp9": {"deadline": "realtime", "cpu-used": 8},
    "av1": {"preset": 12},
}
TONE = ("-f", "lavfi", "-i", "sine=r=48000:d=0.5")


def ffmpeg(*arguments, **options):
    command = ["ffmpeg", "-v", "error", "-y", "-nostdin", *map(str, arguments)]
    return subprocess.run(command, check=True, capture_output=True, **options).stdout


def scene(size="64x48", frames=12, rate=25):
    """An input of moving, noisy pictures."""
    picture = (
        f"testsrc2=s=64x48:r={rate},format=yuv444p,scroll=0.016,scale={size},noise=alls=8:allf=t"
    )
    return "-f", "lavfi", "-i", f"{picture},trim=end_frame={frames}"


# Starting one of FFmpeg's tools takes longer than most of these tests, so nothing is asked twice.
_made = {}


def make(path, *arguments, size="64x48", frames=12, rate=25):
    """A video of `scene`. `arguments` may begin with further inputs."""
    chroma = () if "-pix_fmt" in arguments or path.suffix == ".gif" else ("-pix_fmt", "yuv420p")
    command = (*scene(size, frames, rate), *arguments, *chroma)
    if (key := (path.suffix, *command)) in _made:
        path.write_bytes(_made[key])
        return path
    ffmpeg(*command, f"file:{path}")
    # Another input may change, and a pattern makes many files.
    if path.is_file() and arguments.count("-i") == arguments.count("lavfi"):
        _made[key] = path.read_bytes()
    return path


def _once_for_each_file(examine):
    found = {}

    def remembered(path, *arguments, **options):
        key = path.suffix, hashlib.sha256(path.read_bytes()).digest(), arguments, *options.items()
        if key not in found:
            found[key] = examine(path, *arguments, **options)
        return found[key]

    return remembered


@_once_for_each_file
def probe(path, *shown):
    shown = shown or ("-show_streams", "-show_format", "-show_chapters")
    command = ["ffprobe", "-v", "error", "-of", "json", *shown, f"file:{path}"]
    found = subprocess.run(command, check=True, capture_output=True).stdout
    return json.loads(found.decode(errors="surrogateescape"))


def video_of(path):
    return next(s for s in probe(path)["streams"] if s["codec_type"] == "video")


def frames_of(path):
    return probe(path, "-select_streams", "V:0", "-show_frames")["frames"]


def times_of(path, streams="V:0"):
    """When the frames, or the packets of sound, are presented."""
    found = probe(path, "-select_streams", streams, "-show_streams", "-show_packets")
    tick = Fraction(found["streams"][0]["time_base"])
    shown = [packet for packet in found["packets"] if "D" not in packet["flags"]]
    return sorted(float(packet.get("pts", packet.get("dts")) * tick) for packet in shown)


@_once_for_each_file
def pictures_of(path, pixel_format=None, decoder=()):
    """A checksum for each decoded frame."""
    convert = ("-pix_fmt", pixel_format) if pixel_format else ()
    keep = ("-map", "0:V:0", "-fps_mode", "passthrough", "-autoscale", 0, *convert)
    return _checksums(
        ffmpeg(*decoder, "-noautorotate", "-i", f"file:{path}", *keep, "-f", "framemd5", "-")
    )


def sound_of(path, stream=0):
    """A checksum for each packet of sound."""
    found = probe(path, "-select_streams", f"a:{stream}", "-show_packets", "-show_data_hash", "md5")
    return [packet["data_hash"] for packet in found["packets"]]


def _checksums(listing):
    return [line.split(b",")[5].strip() for line in listing.splitlines() if line[:1] != b"#"]


def simplify(source, target, recipe=QUICK, **options):
    return simplify_video(source, target, recipe, **options)


def verify(source, result, recipe=QUICK):
    return verify_video(source, result, recipe)


def warned(summary, *words):
    return any(all(word in warning for word in words) for warning in summary.warnings)
