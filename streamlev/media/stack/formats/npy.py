"""NumPy's own format, which says nothing about axes."""

from io import BytesIO
from pathlib import Path

from numpy.lib import format as npy

from streamlev.arrays import Readable
from streamlev.errors import InputError
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.model import UNLABELLED, Stack
from streamlev.media.stack.raw import RawArray
from streamlev.media.stack.views import Arranged
from streamlev.media.stack.writer import StackWriter, Writable
from streamlev.storage.drafts import new_draft

_HEADER_BYTES = 1 << 14


def open_npy(path: str) -> Stack:
    with decoding(path), Path(path).open("rb") as whole:
        # NumPy would make room for any length that a damaged header gives itself.
        file = BytesIO(whole.read(_HEADER_BYTES))
        short = npy.read_magic(file) == (1, 0)
        read_header = npy.read_array_header_1_0 if short else npy.read_array_header_2_0
        shape, is_fortran, dtype = read_header(file)
        offset = file.tell()
    if dtype.kind not in "biuf":
        raise InputError(f"{path} holds {dtype}, and only real numbers can be leveled")
    full = str(Path(path).absolute())
    array: Readable = RawArray(full, offset, shape[::-1] if is_fortran else shape, dtype).checked()
    if is_fortran:
        array = Arranged(array, tuple(reversed(range(len(shape)))))
    return Stack(array, UNLABELLED * len(shape), name=path, files=(full,))


class NpyWriter(StackWriter):
    def __init__(self, stack: Stack, name: str) -> None:
        super().__init__(stack, name)
        unnamed = [] if "ZYX".endswith(stack.axes) else [f"axis names ({stack.axes})"]
        self._keep_only((), lost=unnamed + self._calibration())

    def _sink(self, location: str) -> Writable:
        shape, dtype = tuple(map(int, self.stack.array.shape)), self.stack.array.dtype
        header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
        with (draft := new_draft(Path(location).parent)).open("wb") as file:
            npy.write_array_header_1_0(file, header)
            sink = RawArray(location, file.tell(), shape, dtype)
            file.truncate(sink.end)
        return self._place(draft, sink)
