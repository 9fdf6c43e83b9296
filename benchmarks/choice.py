"""How near `--min-vmaf` comes to its target, and how long the search takes.

python -m benchmarks.choice [CLIP ...] [--codecs x264,av1] [--targets 90,95] [--preset auto]
"""

import argparse
import tempfile
import time
from pathlib import Path

from benchmarks.measuring import corpus
from streamlev import Recipe, simplify_video
from streamlev.media.video.planes import PlaneLayout, to_planes
from streamlev.media.video.read.reader import VideoReader
from streamlev.metrics.quality import VMAF, vmaf

CLIPS = ["bikes.mp4", "vtest.avi", "dusk_alley_720p.mp4", "phone_walk_1080p.mov"]


def whole_vmaf(result, source):
    """The mean over every frame."""
    with VideoReader(result) as shown, VideoReader(source) as original:
        lumas = ((to_planes(frame)[0] for frame in each.frames()) for each in (shown, original))
        return vmaf(zip(*lumas, strict=True), PlaneLayout.of(original.first_frame), 1, VMAF)


def measure(clip, codec, target, preset):
    began, searched = time.perf_counter(), [0.0]

    def progress(stage, done, total, unit):
        if stage == "searching":
            searched[0] = time.perf_counter() - began

    with tempfile.TemporaryDirectory() as folder:
        output, recipe = Path(folder, "out.mkv"), Recipe(preset=preset)
        summary = simplify_video(
            clip, output, recipe, codec=codec, min_vmaf=target, progress=progress
        )
        reached = whole_vmaf(output, clip)
    crf, seconds = summary.details["search"]["crf"], f"{searched[0]:.0f} s"
    cells = clip.name, codec, target, summary.recipe.preset, crf, f"{reached:.2f}", seconds
    print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("clips", nargs="*", default=CLIPS)
    parser.add_argument("--codecs", default="x264,av1")
    parser.add_argument("--targets", default="90,95")
    parser.add_argument("--preset")
    given = parser.parse_args()
    print("| clip | codec | target | preset | CRF | VMAF | search |")
    for name in given.clips:
        for codec in given.codecs.split(","):
            for target in map(int, given.targets.split(",")):
                measure(corpus() / "speed" / name, codec, target, given.preset)
