"""Telling Python and the C library how a stream uses memory."""

import ctypes
import gc
import mmap
import os
import platform
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import takewhile

# From glibc's malloc.h.
_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8
_FETCH_BYTES = 1 << 23


@contextmanager
def lasting_objects() -> Iterator[None]:
    """Never search for garbage among what exists when the block ends, such as imported modules."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def reuse_freed_memory() -> bool:
    """Keep freed blocks for reuse. Returns False without glibc, or if the user tuned it.

    Every window frees what the next one asks for, and the system would clear those pages again.
    One heap for all threads lets a marking task reuse what a leveling task has freed.
    """
    is_tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] != "glibc" or is_tuned:
        return False
    for option, value in ((_ARENA_MAX, 1), (_MMAP_MAX, 0), (_TRIM_THRESHOLD, 2**31 - 1)):
        ctypes.CDLL(None).mallopt(option, value)
    return True


@contextmanager
def fetching_memory(size: int) -> Iterator[None]:
    """While the block runs, have another core fetch up to `size` bytes for the heap to reuse.

    A page costs time when it is first written, most of all in a virtual machine.
    """
    import numpy as np

    is_over = threading.Event()

    def fetch() -> None:
        with suppress(MemoryError):
            block = np.empty(size, np.uint8)
            for start in takewhile(lambda _: not is_over.is_set(), range(0, size, _FETCH_BYTES)):
                block[start : start + _FETCH_BYTES : mmap.PAGESIZE] = 0

    with ThreadPoolExecutor(1) as other_core:
        other_core.submit(fetch)
        try:
            yield
        finally:
            is_over.set()
