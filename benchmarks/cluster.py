"""What a kill costs, what a second worker gains, and what that suggests for 10 TB.

    python -m benchmarks.cluster [resume] [workers] [--megabytes 1000] [--segments 8]

`--segments 0` leaves the video out. Linux only, as it pins workers to cores.
"""

import argparse
import os
import shutil
import subprocess
import tempfile
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import imageio_ffmpeg
import psutil
from dask.utils import key_split
from distributed import Client, get_task_stream

from benchmarks.measuring import STREAMLEV, corpus, seconds
from benchmarks.stack import make_tiff, make_zarr
from streamlev import Recipe, Resources, simplify_stack, simplify_video
from streamlev.engine.runners.cluster import connect
from streamlev.jobs.batch.launch import start_cluster

CLIP = "speed/bikes.mp4"
KILL_AT = 0.8
IDLE_SECONDS = 3
BYTES, CORES = 10e12, 1000
STORAGE_BYTES_PER_SECOND = 10e9


@dataclass(frozen=True)
class Case:
    verb: str
    source: Path
    target: Path
    about: str

    def clear(self):
        shutil.rmtree(self.target.parent, ignore_errors=True)
        self.target.parent.mkdir()


@dataclass(frozen=True)
class Costs:
    """One run on a cluster that was already up."""

    seconds: float
    driver_seconds: float
    traffic: int
    tasks: dict[str, list[float]]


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


def traffic(pids):
    counters = [psutil.Process(pid).io_counters() for pid in pids]
    return sum(counter.read_chars + counter.write_chars for counter in counters)


def idle_load(address):
    """The share of a core that heartbeats and polling take, however few tasks there are."""
    with connect(address) as runner:
        began = time.process_time()
        list(runner.map(time.sleep, [IDLE_SECONDS]))
        return (time.process_time() - began) / IDLE_SECONDS


def measure(case, client, pids, idle):
    simplify = simplify_stack if case.verb == "stack" else simplify_video
    resources = Resources(scheduler=client.scheduler.address)
    case.clear()
    with get_task_stream(client) as stream:
        before = time.perf_counter(), time.process_time(), traffic(pids)
        simplify(case.source, case.target, resources=resources)
        after = time.perf_counter(), time.process_time(), traffic(pids)
    tasks = defaultdict(list)
    for task in stream.data:
        name = key_split(task["key"]).removeprefix("streamlev-")
        tasks[name].append(sum(span["stop"] - span["start"] for span in task["startstops"]))
    wall, driver, moved = (now - then for now, then in zip(after, before, strict=True))
    return Costs(wall, driver - idle * wall, moved, tasks)


def on_workers(cases, count):
    """Each worker has one core, or a lone worker's threads would use the other's too."""
    with start_cluster(Resources(workers=count), None) as address, Client(address) as client:
        pids = list(client.run(os.getpid).values())
        for pid, core in zip(pids, sorted(os.sched_getaffinity(0)), strict=False):
            pin(pid, {core})
        idle = min(idle_load(address) for _ in range(2))
        runs = [[measure(case, client, pids, idle) for _ in range(2)] for case in cases]
    return [min(costs, key=lambda run: run.seconds) for costs in runs]


def workers(cases, megabytes):
    one, two = on_workers(cases, 1), on_workers(cases, 2)
    print("| job | one worker, s | two workers, s | gain |\n|---|--:|--:|--:|")
    for case, alone, paired in zip(cases, one, two, strict=True):
        figures = (
            f"{alone.seconds:.1f} | {paired.seconds:.1f} | {alone.seconds / paired.seconds:.2f}"
        )
        print(f"| {case.verb}, {case.about} | {figures} |")
    print("\n| task | count | mean, ms | in all, s |\n|---|--:|--:|--:|")
    for name, times in (item for costs in two for item in costs.tasks.items()):
        print(
            f"| {name} | {len(times)} | {1000 * sum(times) / len(times):.0f} | {sum(times):.1f} |"
        )
    estimate(two[0], BYTES / (megabytes * 1e6))


def estimate(costs, scale):
    """Each cost grows with the volume, as the chunks keep their size. The three overlap."""
    count = sum(map(len, costs.tasks.values()))
    work = sum(map(sum, costs.tasks.values()))
    rate = f"{STORAGE_BYTES_PER_SECOND / 1e9:g} GB/s"
    limits = {
        f"workers: {work * scale / 3600:.0f} core-hours": work * scale / CORES,
        f"driver and scheduler: {count * scale:,.0f} tasks at"
        f" {1000 * costs.driver_seconds / count:.1f} ms": costs.driver_seconds * scale,
        f"shared storage: {costs.traffic * scale / 1e12:.0f} TB at an assumed {rate}": (
            costs.traffic * scale / STORAGE_BYTES_PER_SECOND
        ),
    }
    print(f"\n| ESTIMATE for {BYTES / 1e12:g} TB on {CORES:,} cores | minutes |\n|---|--:|")
    for name, limit in limits.items():
        print(f"| {name} | {limit / 60:.0f} |")
    print(f"\nThe first bottleneck: {max(limits, key=limits.get).partition(':')[0]}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["resume", "workers"])
    parser.add_argument("--megabytes", type=float, default=1000)
    parser.add_argument("--segments", type=int, default=8)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        cases = make_cases(Path(folder), arguments.megabytes, arguments.segments)
        if "resume" in arguments.tables:
            resume(cases)
            print()
        if "workers" in arguments.tables:
            workers(cases, arguments.megabytes)


if __name__ == "__main__":
    main()
