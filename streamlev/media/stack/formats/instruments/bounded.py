"""A file for a parser that trusts the lengths that it reads."""

import io
import os


class BoundedFile(io.BufferedReader):
    """No read asks for more than the file holds, so a damaged length cannot allocate gigabytes."""

    def __init__(self, path: str) -> None:
        super().__init__(io.FileIO(path))
        self._size = os.fstat(self.fileno()).st_size

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size and min(size, self._size))
