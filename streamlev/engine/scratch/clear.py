"""Deleting a large scratch folder with the help of the workers."""

from collections import deque
from pathlib import Path

from streamlev.engine.runners.runner import Runner
from streamlev.storage.claims import discard
from streamlev.storage.locations import is_url

_FOLDERS_PER_WORKER = 16


def clear(location: str, runner: Runner) -> None:
    """Delete the chunks under a local folder. The rest goes with the workspace."""
    if is_url(location):
        return
    workers = runner.workers
    folders = _subtrees(Path(location), workers * _FOLDERS_PER_WORKER)
    shares = (folders[first::workers] for first in range(min(workers, len(folders))))
    for _ in runner.map(_delete_scratch, shares):
        pass


def _subtrees(root: Path, enough: int) -> list[Path]:
    """Folders that do not overlap, found without listing every chunk of a large array."""
    unopened, leaves = deque([root]), list[Path]()
    while unopened and len(unopened) + len(leaves) < enough:
        folder = unopened.popleft()
        if inside := [path for path in folder.iterdir() if path.is_dir()]:
            unopened.extend(inside)
        else:
            leaves.append(folder)
    return sorted([*leaves, *unopened])


def _delete_scratch(folders: list[Path]) -> None:
    for folder in folders:
        discard(folder)
