"""What the stored values of a DICOM frame mean: its modality LUT, and its padding."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from streamlev.arrays import Array

_MOST_ENTRIES = 1 << 16


@dataclass(frozen=True)
class ModalityLut:
    """A table of the values that stored ones mean. Those beyond its ends take the nearest entry."""

    first: int
    """The stored value of the first entry."""
    entries: bytes
    dtype: np.dtype[Any]

    def __call__(self, pixels: Array) -> Array:
        table = np.frombuffer(self.entries, self.dtype)
        return table.take(pixels.astype(np.intp) - self.first, mode="clip")


# The slices of a series repeat one table, which is then held, and sent to workers, only once.
_shared_lut = lru_cache(maxsize=8)(ModalityLut)


def modality_lut(item: Any, stored: np.dtype[Any], is_little_endian: bool) -> ModalityLut:
    """From an item of the Modality LUT Sequence. pydicom's own fails on common signs and depths."""
    count, first, depth = map(int, item.LUTDescriptor)
    count, data = count % _MOST_ENTRIES or _MOST_ENTRIES, item.LUTData
    if not isinstance(data, bytes):
        data, is_little_endian = np.array(data, int).astype("<u2").tobytes(), True
    words = np.frombuffer(data, "<u2" if is_little_endian else ">u2").astype("<u2")
    # Entries of 8 bits are packed two to a word, though some writers give each its own.
    entries = words.view(np.uint8) if depth <= 8 and len(words) < count else words
    if len(entries) < count:
        raise ValueError(f"its modality LUT has {len(entries)} of its {count} entries")
    dtype = np.dtype(np.uint8 if depth <= 8 and entries.max() < 256 else np.uint16)
    # The descriptor has the sign of the pixels, whatever type it is stored as.
    first = int(np.array(first).astype(f"{stored.kind}2"))
    return _shared_lut(first, entries[:count].astype(dtype).tobytes(), dtype)


@dataclass(frozen=True)
class Padding:
    """The stored values from `value` to `limit`, which may lie on either side of it."""

    value: float
    limit: float

    @classmethod
    def of(cls, value: float, limit: float | None, stored: np.dtype[Any]) -> "Padding":
        ends = [value, value if limit is None else limit]
        # The tags are often stored unsigned where the pixels are signed.
        typed = np.array(ends, float if stored.kind == "f" else np.int64).astype(stored)
        return cls(*typed.tolist())

    @property
    def ends(self) -> tuple[float, float]:
        return min(self.value, self.limit), max(self.value, self.limit)

    def find(self, pixels: Array) -> Array:
        low, high = self.ends
        return (low <= pixels) & (pixels <= high)
