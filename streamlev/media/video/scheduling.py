"""Keeping an encoder from taking real-time priority."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_THREADS = Path("/proc/self/task")


@contextmanager
def same_scheduling() -> Iterator[None]:
    """After the block, this thread and any new ones are scheduled as this one was before it.

    Under root, SVT-AV1 gives the thread that opens it the highest real-time priority for good. All
    that the thread starts later would inherit that, and could starve the machine.
    """
    if not _THREADS.is_dir():
        yield
        return
    policy, priority = os.sched_getscheduler(0), os.sched_getparam(0)
    others = _thread_ids() - {threading.get_native_id()}
    try:
        yield
    finally:
        for thread in _thread_ids() - others:
            # A thread may have ended since it was listed.
            with suppress(OSError):
                if os.sched_getscheduler(thread) == os.SCHED_FIFO:
                    os.sched_setscheduler(thread, policy, priority)


def _thread_ids() -> set[int]:
    return {int(thread.name) for thread in _THREADS.iterdir()}
