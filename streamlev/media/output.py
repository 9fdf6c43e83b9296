"""Outputs appear whole or not at all, and never at the cost of an input."""

import errno
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from itertools import islice
from pathlib import Path
from typing import TypeAlias

from streamlev.errors import InputError, StreamlevError
from streamlev.media.claims import claim, discard, hidden_beside

PathLike: TypeAlias = str | os.PathLike[str]
FolderTest: TypeAlias = Callable[[Path], bool]

_SYNCS_AT_ONCE = 16
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_witness: ContextVar[Callable[[Path], None] | None] = ContextVar("witness", default=None)


def check_target(
    target: PathLike,
    *,
    sources: Iterable[PathLike],
    overwrite: bool,
    is_replaceable_folder: FolderTest | None = None,
) -> None:
    """Raise `InputError` if `staged_output` would refuse to start."""
    with _staging_folder(Path(target), sources, overwrite, is_replaceable_folder):
        pass


@contextmanager
def staged_output(
    target: PathLike,
    *,
    sources: Iterable[PathLike],
    overwrite: bool,
    is_replaceable_folder: FolderTest | None = None,
) -> Iterator[Path]:
    """Give a path to create, as a file or a folder, which becomes `target` if the block succeeds.

    With `overwrite`, a file is replaced, and so is a folder that `is_replaceable_folder` accepts.
    A link is written through.
    """
    target = Path(target)
    with _staging_folder(target, sources, overwrite, is_replaceable_folder) as folder:
        staged = folder / target.name
        try:
            yield staged
            _sync(staged)
            if witness := _witness.get():
                witness(staged)
            _publish(staged, target, overwrite, is_replaceable_folder)
        except OSError as error:
            if error.errno not in _NO_ROOM:
                raise
            raise StreamlevError(
                f"{target}: {os.strerror(error.errno).lower()}; make room for it and for --scratch"
            ) from error


@contextmanager
def before_publishing(witness: Callable[[Path], None]) -> Iterator[None]:
    """Show `witness` each output that this thread finishes, just before it takes its name."""
    token = _witness.set(witness)
    try:
        yield
    finally:
        _witness.reset(token)


@contextmanager
def _staging_folder(
    target: Path, sources: Iterable[PathLike], overwrite: bool, is_replaceable: FolderTest | None
) -> Iterator[Path]:
    """An empty folder on the target's file system, held against other runs."""
    with ExitStack() as stack:
        try:
            _refuse_sources(target, sources)
            _refuse_existing(target, overwrite, is_replaceable)
            real = _real(target)
            if not real.parent.is_dir():
                raise InputError(f"{target}: there is no folder {real.parent}; create it first")
            root = hidden_beside(real, "partial")
            stack.enter_context(claim(root, target))
            discard(root)
            stack.callback(discard, root)
            # A new name each time: a killed run's tasks may still be writing under the last one.
            folder = root / secrets.token_hex(4)
            folder.mkdir(parents=True)
        except OSError as error:
            kind = StreamlevError if error.errno in _NO_ROOM else InputError
            raise kind(f"{target}: cannot write there: {error.strerror}") from error
        yield folder


def _real(path: PathLike) -> Path:
    # Before Python 3.13, `Path.resolve` raises RuntimeError for a loop of links.
    return Path(os.path.realpath(path))


def _inodes(paths: Iterable[Path]) -> set[tuple[int, int]]:
    """What the paths that exist lead to, however they are spelled or linked."""
    found = set()
    for path in paths:
        with suppress(OSError):
            status = path.stat()
            found.add((status.st_dev, status.st_ino))
    return found


def _refuse_sources(target: Path, sources: Iterable[PathLike]) -> None:
    itself, around = _inodes([target]), _inodes(_real(target).parents)
    is_folder = target.is_dir()
    for source in sources:
        inode = _inodes([Path(source)])
        if inode & itself:
            relation = "is"
        elif inode & around:
            relation = "lies inside"
        elif inode and is_folder and itself & _inodes(_real(source).parents):
            relation = "holds"
        else:
            continue
        raise InputError(f"{target} {relation} the input {source}; choose another output")


def _refuse_existing(target: Path, overwrite: bool, is_replaceable: FolderTest | None) -> None:
    try:
        target.lstat()
    except (FileNotFoundError, NotADirectoryError):
        return
    if target.is_dir():
        if is_replaceable is None or not is_replaceable(target):
            raise InputError(
                f"{target} is a folder, and not one that --overwrite replaces;"
                " choose another output"
            )
    elif target.exists() and not target.is_file():
        raise InputError(f"{target} is not a regular file; choose another output")
    if not overwrite:
        raise InputError(f"{target} exists; give --overwrite to replace it")


def _sync(staged: Path) -> None:
    """Flush to disk, or a power cut could keep the rename and lose the contents."""
    files = (path for path in staged.rglob("*") if not path.is_dir())
    waiting = files if staged.is_dir() else iter([staged])
    # A disk commits many waiting files at once, and a store has a great many.
    with ThreadPoolExecutor(_SYNCS_AT_ONCE) as pool:
        while batch := list(islice(waiting, _SYNCS_AT_ONCE**2)):
            list(pool.map(_sync_file, batch))


def _sync_file(path: Path) -> None:
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def _publish(
    staged: Path, target: Path, overwrite: bool, is_replaceable: FolderTest | None
) -> None:
    real = _real(target)
    # Unlike a rename, a link never replaces. Folders and some file systems cannot have one.
    with suppress(OSError):
        real.hardlink_to(staged)
        return
    try:
        _refuse_existing(target, overwrite, is_replaceable)
    except InputError as error:
        raise StreamlevError(f"something took the output's name meanwhile: {error}") from None
    if staged.is_file() and real.is_file():
        with suppress(OSError):
            shutil.copymode(real, staged)
        staged.replace(real)
    elif real.exists():
        _swap(staged, real)
    else:
        staged.rename(real)


def _swap(staged: Path, real: Path) -> None:
    """A rename cannot replace a folder, so the old one steps aside until the new one is in."""
    aside = staged.parent.with_name("replaced")
    try:
        real.rename(aside)
        staged.rename(real)
    finally:
        if not real.exists():
            aside.rename(real)
