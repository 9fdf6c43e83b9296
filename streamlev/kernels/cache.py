"""The kernels' machine code on disk, safe for many processes that compile at once.

numba's own cache numbers its files through an index that it does not lock, so two processes can
store code for different types under one number. Here a file is named by a digest of its key.
"""

import hashlib
import os
import pickle
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core.caching import FunctionCache, NullCache
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from streamlev.storage.drafts import drafted

# Loading without a refreshed compiler relies on numba's internals.
_QUICK_LOAD_TESTED_UP_TO = (0, 68)
_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Parsing the modules with `ast` would slow every start. A false match only adds to the digest.
_IMPORT = re.compile(r"^[ \t]*(?:from +([\w.]+) +)?import +(\([^)]*\)|.*)", re.MULTILINE)


def cache_for(function: Callable[..., Any], *, allocates: bool) -> Any:
    """A cache for numba's dispatcher of `function`. It keeps nothing if no folder is usable."""
    root = _cache_root()
    if root is None:
        return NullCache()
    source = Path(function.__code__.co_filename)
    folder = root / source_digest(source, function.__globals__.get("__package__") or "")
    # numba reads this setting once, as it makes the cache, and has no argument for it.
    users_choice, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return _KernelCache(function, allocates)
    finally:
        numba.config.CACHE_DIR = users_choice


class _KernelCache(FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any], allocates: bool) -> None:
        super().__init__(function)
        self._allocates = allocates
        self._cache_file = _CodeFiles(Path(self.cache_path), self._impl.filename_base)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Skip importing the whole compiler, which takes a third of start-up."""
        if numba.version_info.short > _QUICK_LOAD_TESTED_UP_TO:
            return super().load_overload(signature, context)
        if self._allocates:
            rtsys.initialize(context)
        return self._load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """A full disk or quota must not fail the job."""
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _CodeFiles:
    """One file for each of numba's keys: a checksum, and then the key and the code, pickled."""

    def __init__(self, folder: Path, function_name: str) -> None:
        self._folder, self._function_name = folder, function_name

    def load(self, key: object) -> Any:
        """The code, or None if its file is missing or damaged."""
        with suppress(Exception):
            data = self._path(key).read_bytes()
            checksum, pickled = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
            if hashlib.sha256(pickled).digest() == checksum:
                stored_key, code = pickle.loads(pickled)
                return code if stored_key == key else None
        return None

    def save(self, key: object, code: object) -> None:
        pickled = dumps((key, code))
        with drafted(self._path(key)) as draft:
            draft.write_bytes(hashlib.sha256(pickled).digest() + pickled)

    def _path(self, key: object) -> Path:
        digest = hashlib.sha256(f"{numba.__version__} {key!r}".encode()).hexdigest()[:16]
        return self._folder / f"{self._function_name}.{digest}.code"


@cache
def source_digest(module: Path, package: str) -> str:
    """A digest of a module in `package`, and of all that it imports from the same project.

    numba checks only a kernel's own file, and misses a change to a helper or a constant.
    """
    found, waiting = {module}, [(module, package)]
    while waiting:
        for imported, its_package in _imports(*waiting.pop()):
            if imported not in found:
                found.add(imported)
                waiting.append((imported, its_package))
    return hashlib.sha256("".join(map(_text, sorted(found))).encode()).hexdigest()[:16]


@cache
def _text(module: Path) -> str:
    return module.read_text(encoding="utf-8")


@cache
def _imports(module: Path, package: str) -> list[tuple[Path, str]]:
    """The file and the package of each module of its own project that `module` imports."""
    project = package.partition(".")[0]
    root = module.parents[package.count(".") + 1]
    found = []
    for name in _imported_names(_text(module), package):
        parts = name.split(".")
        if parts[0] == project:
            found.append((root.joinpath(*parts[:-1], f"{parts[-1]}.py"), ".".join(parts[:-1])))
            found.append((root.joinpath(*parts, "__init__.py"), name))
    return [(path, its_package) for path, its_package in found if path.is_file()]


def _imported_names(source: str, package: str) -> Iterator[str]:
    """Absolute names, of which some are modules: `from a import b` gives `a` and `a.b`."""
    for origin, listed in _IMPORT.findall(source):
        names = re.findall(r"\w[\w.]*", listed)
        if origin:
            base = resolve_name(origin, package)
            names = [base, *(f"{base}.{name}" for name in names)]
        yield from names


@cache
def _cache_root() -> Path | None:
    """The first folder that can be written and is the user's, as numba runs what it finds there."""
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
