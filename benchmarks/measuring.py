"""Running a command, and watching its time, memory and scratch."""

import os
import subprocess
import sys
import time
import timeit
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import psutil

STREAMLEV = [sys.executable, "-m", "streamlev"]


@dataclass(frozen=True)
class Usage:
    seconds: float
    peak_memory: int
    peak_scratch: int
    cpu_seconds: float
    traffic: int
    """The bytes that it passed to read and write calls. streamlev maps no file of samples."""


def corpus():
    return Path(os.environ["STREAMLEV_CORPUS"])


def best_seconds(run, repeats):
    return min(timeit.repeat(run, number=1, repeat=repeats))


def seconds(*command, repeats=3, **options):
    """The best wall-clock time of a command."""
    run = partial(subprocess.run, [*map(str, command)], check=True, stdout=subprocess.DEVNULL)
    return best_seconds(partial(run, **options), repeats)


def usage(*command, scratch=None, **options):
    """Samples the resident memory of a command and its children, and the size of `scratch`."""
    began, memory, used = time.perf_counter(), 0, 0
    cpu, traffic = _children_cpu_seconds(), {}
    with psutil.Popen([*map(str, command)], stdout=subprocess.DEVNULL, **options) as process:
        while process.poll() is None:
            with suppress(psutil.Error, FileNotFoundError):
                family = [process, *process.children(recursive=True)]
                memory = max(memory, sum(member.memory_info().rss for member in family))
                for member in family:
                    counters = member.io_counters()
                    traffic[member.pid] = counters.read_chars + counters.write_chars
                used = max(used, folder_bytes(scratch) if scratch else 0)
            time.sleep(0.02)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    cpu = _children_cpu_seconds() - cpu
    return Usage(time.perf_counter() - began, memory, used, cpu, sum(traffic.values()))


def _children_cpu_seconds():
    times = os.times()
    return times.children_user + times.children_system


def folder_bytes(folder):
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(FileNotFoundError):
                total += Path(parent, name).stat().st_size
    return total
