"""Local outputs appear whole or not at all, and never at the cost of an input."""

import errno
import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TypeAlias

from streamlev.errors import InputError, StreamlevError
from streamlev.storage.claims import (
    BusyError,
    Held,
    belongs_to_another_user,
    claim,
    discard,
    make_private,
)
from streamlev.storage.drafts import flush
from streamlev.storage.locations import canonical, for_each, is_url, walk
from streamlev.storage.names import hidden_name
from streamlev.storage.replaceable import find_foreign_file, list_files

PathLike: TypeAlias = str | os.PathLike[str]

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def refuse_to_replace(target: object, foreign_file: str | None, overwrite: bool) -> None:
    """Raise `InputError` unless the existing `target` may go."""
    if foreign_file is not None:
        raise InputError(
            f"{target} is a folder with {foreign_file!r} in it, which streamlev did not write and"
            " --overwrite does not delete; move that away, or choose another output"
        )
    if not overwrite:
        raise InputError(f"{target} exists; give --overwrite to replace it")


@contextmanager
def checking_again(held: Held, target: object) -> Iterator[None]:
    """For the check just before publishing. A refusal then is no reason to delete the work."""
    if not held():
        raise BusyError(f"{target}: another run took it over while this one was suspended")
    try:
        yield
    except InputError as error:
        cause = FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))
        raise StreamlevError(f"the output changed meanwhile: {error}") from cause


class LocalOutput:
    """An output that is written in a hidden folder beside its place, and then renamed.

    Call the other methods inside `claimed`.
    """

    def __init__(
        self, target: PathLike, sources: Iterable[PathLike], overwrite: bool, replaces_folder: bool
    ) -> None:
        self._target, self._real = Path(target), _real(target)
        self._sources = [*map(canonical, sources)]
        self._overwrite, self._replaces_folder = overwrite, replaces_folder
        self._held: Held = lambda: False
        self._staging = self._real.parent / hidden_name(self._real.name, "partial")
        # Where an old folder waits between the two renames that replace it.
        self._previous = self._staging / "previous"

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Refuse a target that must not be written, and keep other runs away from it."""
        with ExitStack() as stack:
            with self._preparing():
                _refuse_sources(self._target, [s for s in self._sources if not is_url(s)])
                if not self._real.parent.is_dir():
                    raise InputError(
                        f"{self._target}: there is no folder {self._real.parent}; create it first"
                    )
                self._held = stack.enter_context(claim(self._staging, self._target))
                self._restore_previous()
                self._refuse_existing()
            try:
                yield
            except OSError as error:
                if error.errno not in _NO_ROOM:
                    raise
                cause = os.strerror(error.errno).lower()
                raise StreamlevError(
                    f"{self._target}: {cause}; make room for it and for --scratch"
                ) from error

    def begin(self, token: str, *, shared: bool = False) -> tuple[str, bool]:
        """The path to write, and whether it holds what an earlier run wrote under this token.

        Each token has a folder of its own, out of reach of tasks that another run left running.
        """
        folder = self._staging / token
        with self._preparing():
            if belongs_to_another_user(self._staging):
                discard(self._staging)
            make_private(self._staging, shared=shared)
            for other in set(self._staging.iterdir()) - {folder}:
                _discard_whole(other)
            folder.mkdir(exist_ok=True)
        staged = folder / self._target.name
        # A listing, as NFS would remember a "no such file" after a worker has created it.
        return str(staged), staged in folder.iterdir()

    def publish(self, location: str, on_finished: Callable[[str], None]) -> None:
        """Give the finished output its name, right after calling `on_finished`."""
        staged, real = Path(location), self._real
        if staged.is_dir():
            list_files(staged)
        _sync(staged)
        with checking_again(self._held, self._target):
            self._refuse_existing()
        on_finished(location)
        if real.exists():
            _copy_access(real, staged)
            if staged.is_file() and real.is_file():
                staged.replace(real)
            else:
                self._swap(staged)
            return
        try:
            # Unlike a rename, a link never replaces what has just appeared.
            real.hardlink_to(staged)
        except FileExistsError:
            raise
        except OSError:
            # Folders, and files on some file systems, cannot have a second link.
            staged.rename(real)

    def clean_up(self) -> None:
        """Delete all that was staged."""
        with suppress(OSError):
            if self._held() and not belongs_to_another_user(self._staging):
                self._restore_previous()
                for folder in list(self._staging.iterdir()):
                    _discard_whole(folder)
                discard(self._staging)

    @contextmanager
    def _preparing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            kind = StreamlevError if error.errno in _NO_ROOM else InputError
            raise kind(f"{self._target}: cannot write there: {error.strerror}") from error

    def _refuse_existing(self) -> None:
        target, foreign_file = self._target, None
        try:
            target.lstat()
        except (FileNotFoundError, NotADirectoryError):
            return
        if target.is_dir():
            if not self._replaces_folder:
                raise InputError(f"{target} is a folder; choose another output")
            foreign_file = find_foreign_file(str(self._real), self._sources)
        elif target.exists() and not target.is_file():
            raise InputError(f"{target} is not a regular file; choose another output")
        refuse_to_replace(target, foreign_file, self._overwrite)

    def _swap(self, staged: Path) -> None:
        """A rename cannot replace a folder, so the old one steps aside until the new one is in."""
        try:
            self._real.rename(self._previous)
            staged.rename(self._real)
        finally:
            self._restore_previous()

    def _restore_previous(self) -> None:
        """Undo a swap that stopped halfway, in this run or in one that was killed."""
        if (
            self._previous.exists()
            and not self._real.exists()
            and not belongs_to_another_user(self._staging)
        ):
            self._previous.rename(self._real)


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


def _with_links(source: str) -> Iterator[Path]:
    """A source, and the links inside it, whose data lie elsewhere."""
    yield Path(source)
    if Path(source).is_dir():
        inside = (Path(source, name) for name in walk(source, follow=False))
        yield from filter(Path.is_symlink, inside)


def _refuse_sources(target: Path, sources: Iterable[str]) -> None:
    itself, around = _inodes([target]), _inodes(_real(target).parents)
    is_folder = target.is_dir()
    for source in sources:
        # Only replacing can harm what a link leads to, and a large store is slow to search.
        for part in _with_links(source) if itself else [Path(source)]:
            inode = _inodes([part])
            if inode & itself:
                relation = "is"
            elif inode & around:
                relation = "lies inside"
            elif inode and is_folder and itself & _inodes(_real(part).parents):
                relation = "holds"
            else:
                continue
            raise InputError(f"{target} {relation} the input {part}; choose another output")


def _discard_whole(folder: Path) -> None:
    """Rename it first, so that a kill cannot leave half of it under a name that is trusted."""
    discard(folder.rename(folder.with_name(f"deleted-{secrets.token_hex(4)}")))


def _copy_access(old: Path, new: Path) -> None:
    """Let the same people read the new output as could read the old."""
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(new, -1, old.stat().st_gid)
    mode = old.stat().st_mode
    with suppress(OSError):
        if old.is_dir() == new.is_dir():
            # A folder that cannot be written cannot be renamed.
            new.chmod(mode | 0o700 if new.is_dir() else mode)
        elif not mode & 0o077:
            new.chmod(new.stat().st_mode & ~0o077)


def _sync(staged: Path) -> None:
    """Flush to disk, or a power cut could keep the rename and lose the contents."""
    if staged.is_dir():
        for_each(flush, (staged / name for name in walk(staged, follow=False)))
    else:
        flush(staged)
