"""What a kill costs, what a second worker gains, and what that suggests for 10 TB.

    python -m benchmarks.cluster [resume] [workers] [driver] [--megabytes 1000] [--segments 8]

`--segments 0` leaves the video out. Linux only, as it pins workers to cores.
"""

import argparse
import math
import os
import secrets
import shutil
import subprocess
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import imageio_ffmpeg
import numpy as np
import psutil
import zarr
from distributed import Client

from benchmarks.measuring import STREAMLEV, corpus, seconds
from benchmarks.stack import MEMORY, level, make_tiff, make_zarr
from streamlev import Recipe, Resources, simplify_stack, simplify_video
from streamlev.engine.halo.tasks import ChunkedLeveling, VisitResult
from streamlev.engine.halo.volume import Volume
from streamlev.engine.runners.cluster import connect
from streamlev.engine.stack.budget import plan_stack
from streamlev.engine.stack.level import StackLeveling
from streamlev.jobs.batch.launch import start_cluster
from streamlev.media.stack.views import Blank
from streamlev.morphology.leveling import Rule
from streamlev.morphology.markers.fitted import StoredMarker
from streamlev.progress import silent
from streamlev.storage.checksums import Written
from streamlev.storage.workspace import open_workspace

CLIP = "speed/bikes.mp4"
KILL_AT = 0.8
BYTES, CORES = 10e12, 1000
STORAGE_BYTES_PER_SECOND = 10e9
# As planned for 1,000 cores with 256 MB for each task.
CHUNK_BYTES, TASK_SECONDS = 2 * 256 * 256 * 384, 20


@dataclass(frozen=True)
class Case:
    verb: str
    source: Path
    target: Path
    about: str

    def clear(self):
        shutil.rmtree(self.target.parent, ignore_errors=True)
        self.target.parent.mkdir()


def make_cases(folder, megabytes, segments):
    shape = make_tiff(folder / "in.tif", megabytes * 1e6)
    make_zarr(folder / "in.zarr", folder / "in.tif", shape)
    (folder / "in.tif").unlink()
    stack = Case(
        "stack", folder / "in.zarr", folder / "out/out.zarr", f"{megabytes:g} MB of uint16"
    )
    if not segments:
        return [stack]
    frames = segments * Recipe().for_video().segment
    clip = folder / "in.mp4"
    looped = [
        imageio_ffmpeg.get_ffmpeg_exe(),
        "-v",
        "error",
        "-stream_loop",
        -1,
        "-i",
        corpus() / CLIP,
    ]
    seconds(*looped, "-frames:v", frames, "-crf", 16, "-preset", "veryfast", clip, repeats=1)
    return [
        stack,
        Case("video", clip, folder / "out/out.mp4", f"{frames} frames of 640×272"),
    ]


def resume(cases):
    print(f"| job | full run, s | rerun after SIGKILL at {KILL_AT:.0%}, s | share |")
    print("|---|--:|--:|--:|")
    for case in cases:
        command = [*STREAMLEV, case.verb, case.source, case.target, "--quiet"]
        times = []
        for _ in range(2):  # The first may compile.
            case.clear()
            times.append(seconds(*command, repeats=1))
        full = min(times)
        case.clear()
        with suppress(subprocess.TimeoutExpired):
            subprocess.run(command, timeout=KILL_AT * full, check=True)
            raise SystemExit("the run ended before the kill; use a quiet machine")
        rerun = seconds(*command, repeats=1)
        print(f"| {case.verb}, {case.about} | {full:.1f} | {rerun:.1f} | {rerun / full:.0%} |")


def pin(pid, cores):
    for thread in psutil.Process(pid).threads():
        with suppress(ProcessLookupError):
            os.sched_setaffinity(thread.id, cores)


def measure(case, client):
    simplify = simplify_stack if case.verb == "stack" else simplify_video
    case.clear()
    began = time.perf_counter()
    simplify(case.source, case.target, resources=Resources(scheduler=client.scheduler.address))
    return time.perf_counter() - began


def on_workers(cases, count):
    """Each worker has one core, or a lone worker's threads would use the other's too."""
    with start_cluster(Resources(workers=count), None) as address, Client(address) as client:
        pids = list(client.run(os.getpid).values())
        for pid, core in zip(pids, sorted(os.sched_getaffinity(0)), strict=False):
            pin(pid, {core})
        return [min(measure(case, client) for _ in range(2)) for case in cases]


def workers(cases):
    print("| job | one worker, s | two workers, s | gain |\n|---|--:|--:|--:|")
    for case, one, two in zip(cases, on_workers(cases, 1), on_workers(cases, 2), strict=True):
        print(f"| {case.verb}, {case.about} | {one:.1f} | {two:.1f} | {one / two:.2f} |")


def driver_seconds(runner, folder, counts, most_items):
    """The processor time of the driver and its scheduler for each chunk, checkpoints included."""

    # Defined here, so that workers get it by value.
    class Trivial(ChunkedLeveling):
        def level_chunk(self, order):
            return VisitResult(
                1 + secrets.randbits(63),
                secrets.randbits(32),
                [],
                Written(secrets.randbits(32), [(0, 0.0, 4095.0)]),
            )

    blank = Blank(counts, np.dtype(np.uint16))
    volume = Volume(blank, StoredMarker(blank), Rule((0, 1, 2)))
    plan = plan_stack(volume, Resources(chunks=1), runner)
    with (
        open_workspace(folder) as workspace,
        patch("streamlev.engine.stack.level.ChunkedLeveling", Trivial),
        patch("streamlev.engine.runners.cluster._MOST_ITEMS", most_items),
    ):
        leveling = StackLeveling(volume, plan, workspace, task_limit=math.inf)
        began = time.process_time()
        leveling.run(runner, silent)
        return (time.process_time() - began) / math.prod(counts)


def driver_costs(folder):
    """The driver's seconds for a chunk in a full task, and for a task of one chunk."""
    with start_cluster(Resources(workers=2), None) as address, connect(address) as runner:
        return (
            driver_seconds(runner, folder, (40, 50, 50), 128),
            driver_seconds(runner, folder, (10, 10, 10), 1),
        )


def estimate(folder, case):
    """Scales a run with a slope by the volume, as the chunks keep their size."""
    chunk_seconds, task_seconds = driver_costs(folder)
    case.clear()
    run = level(case.source, case.target, "--slope", 20, "--memory", MEMORY)
    scale = BYTES / zarr.open_array(case.source).nbytes
    # At worst a chunk has its margins stored, is visited, is checked, and is then delivered.
    items = 4 * BYTES / CHUNK_BYTES
    work = run.cpu_seconds * scale
    tasks = min(items, work / TASK_SECONDS)
    limits = {
        f"workers: {work / 3600:.0f} core-hours": work / CORES,
        f"driver and scheduler: {items:,.0f} chunk steps at {1000 * chunk_seconds:.2f} ms, in"
        f" {tasks:,.0f} tasks at {1000 * task_seconds:.1f} ms": (
            items * chunk_seconds + tasks * task_seconds
        ),
        f"shared storage: {run.traffic * scale / 1e12:.0f} TB at an assumed"
        f" {STORAGE_BYTES_PER_SECOND / 1e9:g} GB/s": run.traffic * scale / STORAGE_BYTES_PER_SECOND,
    }
    print(f"| ESTIMATE for {BYTES / 1e12:g} TB on {CORES:,} cores | minutes |\n|---|--:|")
    for name, limit in limits.items():
        print(f"| {name} | {limit / 60:.0f} |")
    print(f"| all three, if none overlapped | {sum(limits.values()) / 60:.0f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["resume", "workers", "driver"])
    parser.add_argument("--megabytes", type=float, default=1000)
    parser.add_argument("--segments", type=int, default=8)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        cases = make_cases(Path(folder), arguments.megabytes, arguments.segments)
        if "resume" in arguments.tables:
            resume(cases)
            print()
        if "workers" in arguments.tables:
            workers(cases)
            print()
        if "driver" in arguments.tables:
            estimate(folder, cases[0])


if __name__ == "__main__":
    main()
