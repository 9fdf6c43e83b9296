"""The whole video path: its speed beside FFmpeg's, where the time goes, and how it scales.

python -m benchmarks.pipeline [speed] [profile] [length] [startup]
"""

import os
import sys
import tempfile
import time
from collections import Counter
from functools import partial, wraps
from pathlib import Path

import av
import imageio_ffmpeg
import psutil

import streamlev
from benchmarks.measuring import STREAMLEV, corpus, seconds, usage
from streamlev.engine.scratch import ScratchArray
from streamlev.morphology.frame_markers import FrameMarker
from streamlev.morphology.leveling import Leveler

FFMPEG = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-y"]
GRAFFITI = "speed/graffiti_1080p60.mp4"


def repeated(name, times, target, *options):
    """A corpus clip played `times` over, and its number of frames."""
    seconds(
        *FFMPEG,
        "-stream_loop",
        times - 1,
        "-i",
        corpus() / name,
        "-an",
        *options,
        target,
        repeats=1,
    )
    with av.open(target) as container:
        return target, sum(packet.size > 0 for packet in container.demux(video=0))


def speed(folder):
    """Whole commands, start-up included, on the clip as it is and played six times over."""
    clips = [repeated(GRAFFITI, n, folder / f"{n}.y4m", "-fps_mode", "passthrough") for n in (1, 6)]
    y4m = ["-f", "yuv4mpegpipe", "-"]
    one_core = {"preexec_fn": lambda: psutil.Process().cpu_affinity([0])}

    def ffmpeg(*options, repeats=2):
        return lambda clip: seconds(*FFMPEG, "-i", clip, *options, repeats=repeats)

    def ours(*options, **how):
        return lambda clip: seconds(*STREAMLEV, "video", clip, "-", "--quiet", *options, **how)

    runs = {
        "x264 medium": ffmpeg("-c:v", "libx264", "-preset", "medium", "-f", "h264", "-"),
        "streamlev `clean`": ours(),
        "streamlev `fast`": ours("--preset", "fast"),
        "streamlev `strong`": ours("--preset", "strong", repeats=1),
        "`clean`, `--workers 1`": ours("--workers", 1, repeats=2),
        "`clean`, `--workers 1`, held to one core": ours("--workers", 1, repeats=2, **one_core),
        "`hqdn3d`": ffmpeg("-vf", "hqdn3d", *y4m),
    }
    print(*(f"| {n} frames: fps | × x264 " for _, n in clips), sep="", end="|\n")
    x264 = None
    for name, run in runs.items():
        rates = [frames / run(clip) for clip, frames in clips]
        x264 = x264 or rates
        cells = (f"{rate:.1f} | {rate / peer:.2f}" for rate, peer in zip(rates, x264, strict=True))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    clip, frames = clips[0]
    rate = frames / ffmpeg("-vf", "fftdnoiz=sigma=2:prev=1:next=1", *y4m, repeats=1)(clip)
    print(f"| `fftdnoiz` | {rate:.1f} | {rate / x264[0]:.2f} | | |")


def profile(folder):
    """Processor time for each 1080p frame, Y4M to Y4M."""
    clip, frames = repeated(GRAFFITI, 4, folder / "in.y4m", "-fps_mode", "passthrough")
    spent = Counter()

    def count(stage, owner, name):
        method = getattr(owner, name)

        @wraps(method)
        def timed(*arguments):
            began = time.thread_time()
            result = method(*arguments)
            spent[stage] += time.thread_time() - began
            return result

        setattr(owner, name, timed)

    count("marker", FrameMarker, "__call__")
    for name in ("bound", "step", "settle"):
        count("leveling", Leveler, name)
    for name in ("read_into", "__setitem__", "drop"):
        count("scratch", ScratchArray, name)
    for preset in ("clean", "fast"):
        recipe = streamlev.Recipe(preset=preset)
        run = partial(streamlev.simplify_video, clip, folder / "out.y4m", recipe, overwrite=True)
        run()
        spent.clear()
        began, wall = time.process_time(), time.perf_counter()
        run()
        spent["files, Dask and Python"] = time.process_time() - began - spent.total()
        busy = spent.total() / (time.perf_counter() - wall)
        stages = ", ".join(f"{stage} {total / frames * 1e3:.1f}" for stage, total in spent.items())
        print(f"{preset}, ms a frame: {stages}; {busy:.2f} cores busy")


def length(folder):
    """A clip, and the same ten times over, to MP4."""
    scratch = folder / "scratch"
    print("| clip | frames | seconds | peak memory, MB | peak scratch, MB |")
    for name in ("speed/bikes.mp4", GRAFFITI):
        for times in (1, 10):
            clip, frames = repeated(name, times, folder / "in.mp4", "-c", "copy")
            command = ["video", clip, folder / "out.mp4", "--overwrite", "--scratch", scratch]
            used = usage(*STREAMLEV, *command, scratch=scratch)
            sizes = f"{used.peak_memory / 1e6:.0f} | {used.peak_scratch / 1e6:.0f}"
            print(f"| {Path(name).stem} | {frames} | {used.seconds:.1f} | {sizes} |", flush=True)


def startup(folder):
    """Help, and the main job on the sample with an empty kernel cache and then a full one."""
    for verb in ([], ["video"]):
        print(*verb, f"--help: {seconds(*STREAMLEV, *verb, '--help', repeats=5):.2f} s")
    job = [*STREAMLEV, "video", "sample_data/street.mp4", folder / "out.mp4", "--overwrite"]
    fresh = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    first, later = (seconds(*job, repeats=1, env=fresh) for _ in range(2))
    print(f"first run: {first:.1f} s; second: {later:.1f} s; compiling: {first - later:.1f} s")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, length, startup, profile)}
    for name in sys.argv[1:] or parts:
        print(f"\n{name}: {parts[name].__doc__}")
        with tempfile.TemporaryDirectory() as temporary:
            parts[name](Path(temporary))
