"""Memory settings for the `video` command. The library functions change none of them."""

import ctypes
import gc
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# From glibc's malloc.h.
_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8


@contextmanager
def frozen_for_gc() -> Iterator[None]:
    """Exempt all objects that exist after the block, such as modules, from garbage collection."""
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
