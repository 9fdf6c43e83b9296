"""Writing a stack. A job calls `create`, writes the boxes, runs `later_copies`, then `finish`."""

import math
import shutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from streamlev.arrays import Array, Box, Readable, Shape
from streamlev.errors import InputError
from streamlev.media.stack.model import Extra, Stack
from streamlev.media.stack.raw import RawArray, run_shape
from streamlev.media.stack.views import Blank, arranged_block
from streamlev.storage.checksums import Bytes, Written, checksum_of, contents
from streamlev.storage.drafts import publish, write_durably
from streamlev.storage.names import MARK


class Writable(Protocol):
    """An array written a box at a time, by any worker. It can be pickled."""

    def write(self, box: Box, block: Array, /) -> int:
        """Store the box durably, and return its `checksum`."""

    def checksum(self, box: Box, /) -> int:
        """Of the bytes that the box has in storage now."""


@dataclass(frozen=True)
class WholeFile:
    """A format that one task writes at once. `encode` gives the file's bytes, in parts."""

    path: str
    encode: Callable[[Array], Sequence[Bytes]]

    def write(self, box: Box, block: Array, /) -> int:
        parts = self.encode(block)
        write_durably(Path(self.path), parts)
        return checksum_of(parts)

    def checksum(self, box: Box, /) -> int:
        return checksum_of(contents([self.path]))


@dataclass(frozen=True)
class BoxWriter:
    """Stores boxes that are multiples of `unit`, so that no two tasks write the same file."""

    sink: Writable
    unit: Shape
    order: tuple[int | None, ...] = ()
    """For each axis of the output, the box's axis, or None for a new one. Empty if they agree."""
    measure: Callable[[Box, Array], Any] = lambda box, block: None

    def __call__(self, box: Box, block: Array) -> Written:
        box, block = self._stored(box), arranged_block(block, self.order) if self.order else block
        return Written(self.sink.write(box, block), self.measure(box, block))

    def checksum(self, box: Box) -> int:
        return self.sink.checksum(self._stored(box))

    def _stored(self, box: Box) -> Box:
        return tuple(slice(0, 1) if axis is None else box[axis] for axis in self.order) or box


@dataclass(frozen=True)
class Copy:
    """An array to copy into the output, a box to a task. `stage` names it in progress reports."""

    stage: str
    source: Readable
    target: BoxWriter

    def copy_box(self, box: Box) -> Any:
        return self.target(box, self.source[box]).measured


class StackWriter(ABC):
    """How `stack` will be stored under `name`. Making one refuses what the format cannot hold."""

    rewrites_samples = False
    """Whether `finish` compresses the samples in place, so that written boxes cannot be resumed."""

    def __init__(self, stack: Stack, name: str) -> None:
        self.name, self._input_axes = name, stack.axes
        # A plan may go to workers, so it holds no samples.
        self.stack = replace(stack, array=Blank(stack.array.shape, stack.array.dtype), mask=None)
        self.warnings: list[str] = []
        self.keeps_earlier_boxes = True
        """After `create`: false if any boxes that a stopped run wrote are gone."""

    @property
    def unit(self) -> Shape:
        """The least that one task writes. Each box is a multiple of it."""
        return run_shape(self.stack.array.shape, self.stack.array.dtype)

    @property
    def input_unit(self) -> Shape:
        """`unit`, along the axes of the stack as it was given."""
        if self._input_axes == self.stack.axes:
            return self.unit
        sides = dict(zip(self.stack.axes, self.unit, strict=True))
        return tuple(sides.get(letter, 1) for letter in self._input_axes)

    @property
    def unit_bytes(self) -> int:
        return math.prod(self.unit) * self.stack.array.dtype.itemsize

    @property
    def certain_bytes(self) -> int:
        """The disk space that the output is sure to take."""
        return self.stack.nbytes

    def create(self, location: str) -> BoxWriter:
        """Lay out the output, unless a stopped run of the same job has. Boxes keep their axes."""
        given, stored = self._input_axes, self.stack.axes
        order = (
            () if given == stored else tuple(given.index(a) if a in given else None for a in stored)
        )
        return BoxWriter(self._sink(location), self.input_unit, order, self._measure())

    def later_copies(self, location: str, *, is_resumed: bool = False) -> Iterator[Copy]:
        """What follows the samples, such as a pyramid. Run each before asking for the next.

        These have no checksums, so nothing of them is taken over from a stopped run.
        """
        return iter(())

    def finish(self, location: str, measured: list[Any]) -> None:  # noqa: B027 (it is optional)
        """Complete the output, given what the `BoxWriter` measured in each box."""

    @abstractmethod
    def _sink(self, location: str) -> Writable:
        """Lay out the output, as an array with the axes of `self.stack`."""

    def _measure(self) -> Callable[[Box, Array], Any]:
        return BoxWriter.measure

    def _place(self, draft: Path, samples: RawArray) -> RawArray:
        """Put an empty file in place, around the `samples` of a stopped run if there are any.

        That needs an equal size: another release may have put the samples at another offset.
        """
        file = Path(samples.path)
        # Release 0.3.0 moved a partly written file aside while it laid out an empty one.
        if (aside := file.with_name(f"{MARK}-resumed")).exists():
            publish(aside, file, repeatable=False)
        is_alike = file.exists() and file.stat().st_size == draft.stat().st_size
        self.keeps_earlier_boxes = is_alike and not self.rewrites_samples
        if not self.keeps_earlier_boxes:
            publish(draft, file, repeatable=False)
            return samples
        with draft.open("rb") as new, file.open("r+b") as old:
            old.write(new.read(samples.offset))
            old.seek(new.seek(samples.end))
            shutil.copyfileobj(new, old)
        draft.unlink()
        return samples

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
