"""What this machine offers, found out without loading Dask."""

from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil


@cache
def machine_memory() -> int:
    """The machine's memory, or the limit of the container or batch job that we run in."""
    # distributed.system does this too, but importing it would add a third to start-up.
    limits = [psutil.virtual_memory().total]
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2].lstrip("/"))
            for folder in (group, *group.parents):
                for file in (f"{folder}/memory.max", f"memory/{folder}/memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):
                        limits.append(int(Path("/sys/fs/cgroup", file).read_text()))
    return min(limits)
