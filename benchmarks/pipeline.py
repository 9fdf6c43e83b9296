"""The whole video path: its speed beside FFmpeg's, where the time goes, and how it scales.

python -m benchmarks.pipeline [speed] [profile] [length] [startup] [processors]
"""

import os
import subprocess
import sys
import tempfile
import time
import zlib
from collections import Counter
from functools import partial, wraps
from pathlib import Path

import av
import imageio_ffmpeg
import numpy as np
import psutil

import streamlev
from benchmarks.measuring import STREAMLEV, corpus, seconds, usage
from streamlev.cli.startup import reuse_freed_memory
from streamlev.engine.scratch.ram import ResidentArray
from streamlev.engine.video.frame_store import FrameStore
from streamlev.morphology.leveling import Leveler
from streamlev.morphology.markers.video import matches

FFMPEG = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-y"]
GRAFFITI = "speed/graffiti_1080p60.mp4"
TURNS = 5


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


def best_of_turns(rate, cases):
    """Each case's highest rate. They take turns, so that a slow spell falls on all of them."""
    return np.max([[rate(case) for case in cases] for _ in range(TURNS)], axis=0)


def speed(folder):
    """Whole commands, start-up included, on the clip as it is and played six times over."""
    clips = [repeated(GRAFFITI, n, folder / f"{n}.y4m", "-fps_mode", "passthrough") for n in (1, 6)]
    y4m = ["-f", "yuv4mpegpipe", "-"]
    one_core = {"preexec_fn": lambda: psutil.Process().cpu_affinity([0])}

    def ffmpeg(*options):
        return lambda clip: seconds(*FFMPEG, "-i", clip, *options, repeats=1)

    def ours(*options, **how):
        flags = ["--quiet", *options]
        return lambda clip: seconds(*STREAMLEV, "video", clip, "-", *flags, repeats=1, **how)

    runs = {
        "x264 medium": ffmpeg("-c:v", "libx264", "-preset", "medium", "-f", "h264", "-"),
        "streamlev `clean`": ours(),
        "streamlev `fast`": ours("--preset", "fast"),
        "streamlev `strong`": ours("--preset", "strong"),
        "`clean`, `--workers 1`": ours("--workers", 1),
        "`clean`, `--workers 1`, held to one core": ours("--workers", 1, **one_core),
        "`hqdn3d`": ffmpeg("-vf", "hqdn3d", *y4m),
    }

    def best_rates(clip, frames):
        return best_of_turns(lambda run: frames / run(clip), runs.values())

    columns = [best_rates(clip, frames) for clip, frames in clips]
    print(*(f"| {n} frames: fps | × x264 " for _, n in clips), sep="", end="|\n")
    for row, name in enumerate(runs):
        cells = (f"{rates[row]:.1f} | {rates[row] / rates[0]:.2f}" for rates in columns)
        print(f"| {name} | {' | '.join(cells)} |")
    clip, frames = clips[0]
    rate = frames / ffmpeg("-vf", "fftdnoiz=sigma=2:prev=1:next=1", *y4m)(clip)
    print(f"| `fftdnoiz` | {rate:.1f} | {rate / columns[0][0]:.2f} | | |")


def profile(folder):
    """Processor time for each 1080p frame, Y4M to Y4M."""
    clip, frames = repeated(GRAFFITI, 4, folder / "in.y4m", "-fps_mode", "passthrough")
    spent = Counter()

    def count(stage, owner, name):
        method = getattr(owner, name)

        @wraps(method)
        def timed(*arguments, **options):
            began = time.thread_time()
            result = method(*arguments, **options)
            spent[stage] += time.thread_time() - began
            return result

        setattr(owner, name, timed)

    stages = [
        ("copies into and out of zarr", FrameStore, ["add"]),
        ("copies into and out of zarr", ResidentArray, ["__getitem__"]),
        ("marker: borders and pyramid", matches, ["add_border", "halve"]),
        ("marker: search", matches, ["match", "refine"]),
        ("marker: noise", matches.Matches, ["noise"]),
        ("marker: average", matches.Matches, ["average"]),
        ("leveling", Leveler, ["bound", "step", "settle"]),
    ]
    for stage, owner, names in stages:
        for name in names:
            count(stage, owner, name)
    reuse_freed_memory()
    for preset in ("clean", "fast"):
        recipe = streamlev.Recipe(preset=preset)
        run = partial(streamlev.simplify_video, clip, folder / "out.y4m", recipe, overwrite=True)
        run()
        spent.clear()
        began, wall = time.process_time(), time.perf_counter()
        run()
        spent["files, Dask and Python"] = time.process_time() - began - spent.total()
        busy = spent.total() / (time.perf_counter() - wall)
        times = "; ".join(f"{stage} {total / frames * 1e3:.1f}" for stage, total in spent.items())
        print(f"{preset}, ms a frame: {times}; {busy:.2f} cores busy")


def length(folder):
    """Clips played several times over, to MP4."""
    scratch = folder / "scratch"
    scratch.mkdir()
    temporary = os.environ | {"TMPDIR": str(scratch)}
    print("| clip | frames | seconds | peak memory, MB | peak scratch, MB |")
    for name, lengths in (("speed/bikes.mp4", (1, 10)), (GRAFFITI, (1, 2, 20))):
        for times in lengths:
            clip, frames = repeated(name, times, folder / "in.mp4", "-c", "copy")
            command = ["video", clip, folder / "out.mp4", "--overwrite"]
            used = usage(*STREAMLEV, *command, scratch=scratch, env=temporary)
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


def processors(folder):
    """The leveling kernel on one core, and whole commands, with numba held to a processor."""
    clip, frames = repeated(GRAFFITI, 2, folder / "in.y4m", "-fps_mode", "passthrough")
    kernel = "from benchmarks.kernel import video_speed; print(f'{video_speed():.0f}')"
    job = [*STREAMLEV, "video", str(clip), "-", "--quiet"]
    settings = {"this machine": dict(os.environ)}
    for name in ("haswell", "generic"):
        # Without the second setting, numba still uses every feature of this machine.
        settings[name] = os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": ""}
    digests = [zlib.crc32(subprocess.check_output(job, env=held)) for held in settings.values()]

    def rates(held):
        level = subprocess.check_output([sys.executable, "-c", kernel], env=held, text=True)
        return float(level), frames / seconds(*job, repeats=1, env=held)

    best = best_of_turns(rates, settings.values())
    print("| compiled for | `level`, Mvoxel/s | `clean`, fps | output |")
    for name, (level, rate), digest in zip(settings, best, digests, strict=True):
        print(f"| {name} | {level:.0f} | {rate:.1f} | {digest:08x} |")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, length, startup, profile, processors)}
    for name in sys.argv[1:] or parts:
        print(f"\n{name}: {parts[name].__doc__}")
        with tempfile.TemporaryDirectory() as temporary:
            parts[name](Path(temporary))
