"""What every writer is: a plan made before the work starts, then a few copies, box by box."""

import math
import os
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import numpy as np

from streamlev.arrays import Array, Box, Readable, Shape, whole
from streamlev.errors import InputError
from streamlev.grid import within
from streamlev.media.stack.model import Extra, Stack
from streamlev.media.stack.raw import run_shape
from streamlev.media.stack.views import Blank
from streamlev.storage.claims import MARK


class Writable(Protocol):
    """An array written a box at a time, by any worker. It can be pickled."""

    @property
    def chunks(self) -> Shape:
        """The smallest box that is cheap to write."""

    def __setitem__(self, box: Box, block: Array, /) -> None: ...


@dataclass(frozen=True)
class Copy:
    """A task that copies one box.

    Boxes are multiples of `unit`, which therefore has one writer. `measure` gives the result.
    """

    source: Readable
    sink: Writable
    unit: Shape
    measure: Callable[[Box, Array], Any] | None = None

    def __call__(self, box: Box) -> Any:
        block = self.source[box]
        self.sink[box] = block
        return self.measure(box, block) if self.measure else None


@dataclass(frozen=True)
class InHand:
    """An array of `shape`, of which only `block`, the samples in `box`, can be read."""

    shape: Shape
    box: Box
    block: Array

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.block.dtype

    @property
    def chunks(self) -> Shape:
        return (1,) * len(self.shape)

    def __getitem__(self, box: Box, /) -> Array:
        return self.block[within(box, self.box)]


Copier: TypeAlias = Callable[[str, Copy], list[Any]]
"""Runs a named copy over its whole array, and returns what was measured."""


def copy_at_once(stage: str, copy: Copy) -> list[Any]:
    """The `Copier` for arrays that fit in memory."""
    return [copy(whole(copy.source.shape))]


def flush(file: Path) -> None:
    """Wait until `file` is on the disk. A resumed job trusts it, even after a power cut."""
    with file.open("r+b") as opened:
        os.fsync(opened.fileno())


@contextmanager
def drafted(path: str | Path, output: str | Path) -> Iterator[Path]:
    """A file to write, beside `output`, that replaces `path` when the block ends.

    A task may run again after its first run has finished, and must not truncate that run's file.
    """
    draft = Path(output).with_name(f"{MARK}-{secrets.token_hex(8)}{Path(path).suffix}")
    try:
        yield draft
        flush(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


class StackWriter(ABC):
    """How `stack` will be stored under `name`. Making one refuses what the format cannot hold."""

    rewrites_samples = False
    """Whether `write` changes the samples once they are copied, so that they cannot be resumed."""

    def __init__(self, stack: Stack, name: str) -> None:
        self.name = name
        # A plan may go to workers, so it holds no samples.
        self.stack = replace(stack, array=Blank(stack.array.shape, stack.array.dtype), mask=None)
        self.warnings: list[str] = []

    @property
    def unit(self) -> Shape:
        """The least that one task writes. Each box is a multiple of it."""
        return run_shape(self.stack.array.shape, self.stack.array.dtype)

    @property
    def unit_bytes(self) -> int:
        return math.prod(self.unit) * self.stack.array.dtype.itemsize

    @property
    def certain_bytes(self) -> int:
        """The disk space that the output is sure to take."""
        return self.stack.nbytes

    @abstractmethod
    def write(self, stack: Stack, location: str, copier: Copier) -> None:
        """Store the samples of `stack`, which is otherwise the one that was planned for.

        The first copy must be that of the samples: a job levels them while `copier` runs it.
        `location` may hold what a stopped run of the same job wrote.
        """

    def _arrange(self, axes: str) -> None:
        """Store the axes in this order, and say so if that moves any samples."""
        before, self.stack = self.stack, self.stack.arranged(axes)
        if _long_axes(before) != _long_axes(self.stack):
            self._warn(f"its format fixes the order of axes, so {before.axes} became {axes}")

    def _keep_only(self, extras: Collection[Extra], *, lost: Collection[str] = ()) -> None:
        """Warn of `lost`, and of all the stack's extras but these."""
        names = [*lost, *(key for key in self.stack.extras if key not in extras)]
        if names:
            self._warn(f"not kept from the input: {'; '.join(names)}")

    def _calibration(self) -> list[str]:
        """The names of what a format without metadata loses."""
        has = {"spacing": self.stack.spacing, "channel names": self.stack.channel_names}
        return [name for name, value in has.items() if value]

    def _warn(self, warning: str) -> None:
        self.warnings.append(f"{self.name}: {warning}")

    def _refuse(self, kind: str, holds: str) -> InputError:
        sizes = "×".join(map(str, self.stack.array.shape))
        return InputError(
            f"{self.name}: {kind} holds {holds}, and this is {sizes} {self.stack.axes}"
            f" {self.stack.array.dtype}; write .tif or .zarr instead"
        )


def _long_axes(stack: Stack) -> list[str]:
    return [letter for letter, size in stack.sizes.items() if size > 1]
