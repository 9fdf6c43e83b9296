"""Film grain tables: how like the removed noise the decoded grain is, and the bytes that it takes.

python -m benchmarks.grain     (needs aomenc and dav1d)
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import corpus
from streamlev import Recipe, simplify_video
from streamlev.jobs.video.grain import write_grain_table
from tests.support.av1_grain import encode, removed_and_decoded

CLIPS = ["quality/euroc.mkv", "camera/endoscopy.mkv"]
QUALITY = "--cq-level=20"


def measure(clip, folder):
    source, simplified, table = (folder / name for name in ("in.y4m", "clean.y4m", "grain.tbl"))
    simplify_video(clip, source, Recipe(preset="none"))
    simplify_video(clip, simplified)
    removed = write_grain_table(clip, table).details["grain"]["Y"]["deviation"]
    streams = {
        "plain": (source,),
        "aomenc's denoising": (source, "--denoise-noise-level=25"),
        "simplified": (simplified,),
        "with the table": (simplified, f"--film-grain-table={table}"),
    }
    print(f"{clip.stem}: removed a deviation of {removed}")
    for name, (video, *options) in streams.items():
        stream = encode(video, folder / "out.ivf", QUALITY, *options)
        print(f"  {name}: {stream.stat().st_size} bytes")
    for name, (wanted, found) in zip(
        "YUV", removed_and_decoded(source, simplified, stream), strict=False
    ):
        if wanted[0].any():
            errors = np.round(100 * (found[0] / wanted[0] - 1), 1)
            correlation = f"{found[1].round(2)} for {wanted[1].round(2)}"
            print(f"  {name}: deviation {errors} % off; correlation {correlation}")


if __name__ == "__main__":
    for name in CLIPS:
        with tempfile.TemporaryDirectory() as folder:
            measure(corpus() / name, Path(folder))
