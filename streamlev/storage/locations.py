"""Listing, reading and deleting at a path or a URL. A name is never taken for a glob pattern."""

import glob
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

from streamlev.errors import InputError, StreamlevError, explain, import_extra
from streamlev.storage.drafts import drafted

T = TypeVar("T")

_LOCAL_SCHEMES = ("file://", "local://")
_CALLS_AT_ONCE = 16


def is_url(location: object) -> bool:
    return isinstance(location, str) and "://" in location


def filesystem(location: str) -> Any:
    """The fsspec file system of a path or URL. It caches no listing, as workers write too."""
    import fsspec

    if not is_url(location):
        return fsspec.filesystem("file")
    if location.startswith(("s3://", "s3a://")):
        import_extra("s3fs", "s3", location)
    try:
        return fsspec.url_to_fs(location, use_listings_cache=False)[0]
    except (ImportError, ValueError) as error:
        raise InputError(f"{location}: {error}") from error


def canonical(location: str | os.PathLike[str]) -> str:
    """One spelling for the URLs of one place. A path stays as it is, and `file://` becomes one.

    A chain such as `simplecache::s3://bucket/a` stands for its last link, which holds the data.
    """
    location = os.fspath(location)
    if not is_url(location):
        return location
    last = location.rpartition("::")[2]
    if not is_url(last):
        return last
    files = filesystem(last)
    path: str = files._strip_protocol(last)
    return path if last.startswith(_LOCAL_SCHEMES) else files.unstrip_protocol(path.strip("/"))


@contextmanager
def reaching(location: object) -> Iterator[None]:
    """Turn a failure to use `location` into one line. Each store's client has errors of its own."""
    try:
        yield
    except StreamlevError:
        raise
    except Exception as error:
        raise InputError(f"cannot use {location}: {explain(error)}") from error


def read_json(location: str) -> Any:
    """The value stored at `location`, or None if there is none that can be parsed."""
    files = filesystem(location)
    try:
        return json.loads(files.cat_file(location))
    except (FileNotFoundError, NotADirectoryError, ValueError, RecursionError):
        return None


def write_json(location: str, value: Any, *, indent: int | None = None) -> None:
    """Store a value. A kill leaves the old one or the new one."""
    data = f"{json.dumps(value, indent=indent)}\n".encode()
    if is_url(location):
        filesystem(location).pipe_file(location, data)
        return
    with drafted(Path(location), repeatable=False) as draft:
        draft.write_bytes(data)
        with suppress(OSError):
            shutil.copymode(location, draft)


def walk(folder: str | os.PathLike[str], *, follow: bool, skip: str | None = None) -> Iterator[str]:
    """The relative name of each file below a folder, sorted, with a folder's own files first.

    A link to a folder is entered if `follow`, unless it leads back up; otherwise it counts as a
    file. Files and folders with `skip` in their names are left out.
    """

    def below(path: str, prefix: str, above: set[str]) -> Iterator[str]:
        if (real := os.path.realpath(path)) in above:
            return
        try:
            with os.scandir(path) as listing:
                entries = [entry for entry in listing if skip is None or skip not in entry.name]
        except PermissionError:
            # A folder such as lost+found: what cannot be listed cannot be read or deleted either.
            return
        folders = []
        for entry in sorted(entries, key=lambda entry: entry.name):
            is_linked_folder = follow and entry.is_symlink() and Path(entry).is_dir()
            if is_linked_folder or entry.is_dir(follow_symlinks=False):
                folders.append(entry)
            else:
                yield prefix + entry.name
        for entry in folders:
            yield from below(entry.path, f"{prefix}{entry.name}/", above | {real})

    return below(os.fspath(folder), "", set())


def objects_in(url: str) -> dict[str, dict[str, Any]]:
    """What the store says of each object below `url`, by relative name."""
    files = filesystem(url)
    prefix = f"{files._strip_protocol(url).rstrip('/')}/"
    return {
        path.removeprefix(prefix): about
        for path, about in sorted(files.find(url, detail=True).items())
        # Some tools store an empty object for each folder.
        if path.startswith(prefix) and not path.endswith("/")
    }


def files_in(location: str, *, follow: bool = False) -> list[str]:
    """The relative names of the files below a folder or URL. A missing one has none."""
    if is_url(location) and not location.startswith(_LOCAL_SCHEMES):
        return list(objects_in(location))
    folder = canonical(location)
    return list(walk(folder, follow=follow)) if Path(folder).is_dir() else []


def size_of(location: str) -> int:
    """The bytes in a file, or below a folder or URL, which tasks may still be changing."""
    if is_url(location):
        return sum(about["size"] for about in objects_in(location).values())
    size = Path(location).stat().st_size if Path(location).is_file() else 0
    for folder, _, names in os.walk(location):
        for name in names:
            with suppress(OSError):
                size += Path(folder, name).lstat().st_size
    return size


def remove_tree(location: str) -> None:
    """Delete a folder or all below a URL, if it is there."""
    if is_url(location):
        remove_objects(location, objects_in(location))
    else:
        with suppress(FileNotFoundError):
            shutil.rmtree(location)


def remove_objects(url: str, names: Iterable[str]) -> None:
    """Delete objects below `url`, by relative name."""
    files, paths = filesystem(url), [f"{url}/{name}" for name in names]
    # fsspec's `rm` deletes a thousand objects a request, but expands `[`, `*` and `?`.
    if plain := [path for path in paths if not glob.has_magic(path)]:
        files.rm(plain)
    for_each(files.rm_file, filter(glob.has_magic, paths))


def for_each(call: Callable[[T], object], items: Iterable[T]) -> None:
    """Make many calls that mostly wait for a disk or a network, several at once."""
    waiting = iter(items)
    with ThreadPoolExecutor(_CALLS_AT_ONCE) as pool:
        while batch := list(islice(waiting, _CALLS_AT_ONCE**2)):
            list(pool.map(call, batch))
