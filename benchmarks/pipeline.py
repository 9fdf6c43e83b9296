"""The whole video path: its speed beside FFmpeg's, where the time goes, and how it scales.

python -m benchmarks.pipeline [speed] [noisy] [profile] [length] [startup] [processors]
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

import streamlev
from benchmarks.measuring import STREAMLEV, corpus, seconds, usage
from streamlev.cli.startup import reuse_freed_memory
from streamlev.denoising.video import averaging, matches
from streamlev.engine.scratch.ram import ResidentArray
from streamlev.engine.video.frame_store import FrameStore
from streamlev.morphology.leveling import Leveler, Rule

FFMPEG = [imageio_ffmpeg.get_ffmpeg_exe(), "-v", "error", "-y"]
GRAFFITI = "speed/graffiti_1080p60.mp4"
PRESETS = ("fast", "clean", "strong", "denoise")
TURNS, SHORT = 5, 16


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


def in_turns(measure, cases):
    """Each case's median. The cases take turns, so that a slow spell falls on all of them."""
    return np.median([[measure(case) for case in cases] for _ in range(TURNS)], axis=0)


def short_and_long(folder, frames, *filters):
    """Two Y4M files of the 1080p clip: one of a few frames, and one of `frames` more."""
    raw = ("-fps_mode", "passthrough", *filters, "-frames:v")
    return [repeated(GRAFFITI, 9, folder / f"{n}.y4m", *raw, n) for n in (SHORT, SHORT + frames)]


def sustained(command, clips, **options):
    """Frames a second without start-up: the extra frames of the long clip, over its extra time."""
    (short, few), (long, many) = clips
    times = [seconds(*command(clip), repeats=1, **options) for clip in (short, long)]
    return (many - few) / (times[1] - times[0])


def ours(target, *flags):
    return lambda clip: [*STREAMLEV, "video", clip, target, "--quiet", "--overwrite", *flags]


def x264(clip):
    return [*FFMPEG, "-i", clip, "-c:v", "libx264", "-preset", "medium", "-f", "h264", "-"]


def speed(folder):
    """Sustained rates from 1080p Y4M with little noise."""
    long, brief = short_and_long(folder, 154), short_and_long(folder, 48)
    runs = {"x264 medium alone": (x264, brief)}
    for name in PRESETS:
        clips = brief if name == "denoise" else long
        runs[f"`{name}` to standard output"] = ours("-", "--preset", name), clips
    print_rates(runs | {"`clean` to MP4": (ours(folder / "out.mp4"), brief)})


def noisy(folder):
    """The same with noise of deviation 10 added, beside x264 on the frames before the noise."""
    (folder / "noisy").mkdir()
    clips = short_and_long(folder / "noisy", 48, "-vf", "noise=alls=18:allf=t")
    runs = {"x264 medium alone": (x264, short_and_long(folder, 48))}
    for name in PRESETS:
        runs[f"`{name}` to standard output"] = ours("-", "--preset", name), clips
    print_rates(runs)


def print_rates(runs):
    rates = in_turns(lambda run: sustained(*run), runs.values())
    print("| | frames a second | × x264 |")
    for name, rate in zip(runs, rates, strict=True):
        print(f"| {name} | {rate:.1f} | {rate / rates[0]:.2f} |")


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
        ("copies into and out of the window", FrameStore, ["add"]),
        ("copies into and out of the window", ResidentArray, ["__getitem__"]),
        ("marker: borders and pyramid", matches, ["add_border", "halve"]),
        ("marker: search", matches, ["match", "_refined"]),
        ("marker: noise", matches.Matches, ["noise"]),
        ("marker: average", matches.Matches, ["average"]),
        ("marker: spatial stage", averaging, ["shrink_noise"]),
        ("leveling", Rule, ["bounded", "tolerant"]),
        ("leveling", Leveler, ["step", "settle"]),
    ]
    for stage, owner, names in stages:
        for name in names:
            count(stage, owner, name)
    reuse_freed_memory()
    for preset in ("denoise", "clean", "fast"):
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

    medians = in_turns(rates, settings.values())
    print("| compiled for | `level`, Mvoxel/s | `clean`, fps | output |")
    for name, (level, rate), digest in zip(settings, medians, digests, strict=True):
        print(f"| {name} | {level:.0f} | {rate:.1f} | {digest:08x} |")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (speed, noisy, length, startup, profile, processors)}
    for name in sys.argv[1:] or parts:
        print(f"\n{name}: {parts[name].__doc__}")
        with tempfile.TemporaryDirectory() as temporary:
            parts[name](Path(temporary))
