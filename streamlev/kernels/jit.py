"""How kernels are compiled and cached."""

import hashlib
import logging
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# `_QuickCache` leans on internals, so a newer numba gets its own, slower cache.
_QUICK_CACHE_TESTED_UP_TO = (0, 68)


def kernel(function: F) -> F:
    """Compile a loop that Python calls: serial, without the GIL, and cached on disk."""
    return _cached(function, allocates=True)


def lean_kernel(function: F) -> F:
    """A `kernel` that cannot allocate. It loads faster, without numba's runtime and its arrays."""
    return _cached(function, allocates=False)


def inline(function: F) -> F:
    """Compile a helper into the kernels that call it. It cannot allocate, so it counts no refs."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    return cast(F, numba.njit(**_OPTIONS, **options)(function))


def _cached(function: F, *, allocates: bool) -> F:
    root = _cache_root()
    wrap = numba.njit(cache=root is not None, _nrt=allocates, **_OPTIONS)
    if root is None:
        return cast(F, wrap(function))
    # numba reads this setting once, as it wraps the function, and has no argument for it.
    users_choice = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(root / _source_digest(Path(function.__code__.co_filename)))
    try:
        compiled = wrap(function)
        if numba.version_info.short <= _QUICK_CACHE_TESTED_UP_TO and compiled is not function:
            compiled._cache = _QuickCache(function, allocates)
        return cast(F, compiled)
    finally:
        numba.config.CACHE_DIR = users_choice


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Loads machine code without first importing the whole compiler: a third of start-up."""

    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        super().__init__(function)
        self._allocates = allocates

    def load_overload(self, signature: Any, context: Any) -> Any:
        if self._allocates:
            rtsys.initialize(context)
        return self._load_overload(signature, context)


@cache
def _source_digest(path: Path) -> str:
    """Covers the kernel modules that `path` imports, since numba's own check misses them."""
    source = path.read_text(encoding="utf-8")
    imported = re.findall(r"^from streamlev\.kernels\.([\w.]+) import", source, re.MULTILINE)
    files = [Path(__file__).parent / f"{name.replace('.', '/')}.py" for name in imported]
    return hashlib.sha256("".join([source, *map(_source_digest, files)]).encode()).hexdigest()[:16]


@cache
def _cache_root() -> Path | None:
    """The first folder that can be written and is ours, as numba runs what it finds there."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    folders = [platformdirs.user_cache_path("streamlev")]
    if numba.config.CACHE_DIR:
        folders.insert(0, Path(numba.config.CACHE_DIR, "streamlev"))
    for folder in [*folders, Path(tempfile.gettempdir(), f"streamlev-kernels-{user}")]:
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        if folder.lstat().st_uid == user:
            return folder
    return None


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Explains the first run's pause, once."""

    said = False

    def on_start(self, compiling: Any) -> None:
        if not self.said and compiling.data["dispatcher"].__module__.startswith(__package__):
            self.said = True
            logging.getLogger(__name__).info(
                "compiling kernels for this processor (first use only)"
            )

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
