"""Checking the 188-byte packets of an MPEG transport stream, which FFmpeg mends in silence."""

from enum import Enum, auto
from itertools import product
from pathlib import Path

import numpy as np

PACKET_SIZES = (188, 192, 204)
_SYNC_BYTE = 0x47
_MOST_SCANNED_BYTES = 1 << 24


class TransportFault(Enum):
    CONTINUITY = auto()
    """The stream's packet counter skips: some packets are missing, or files were joined."""
    SYNC = auto()
    """Some bytes are not packets at all."""


def transport_fault(path: Path, pid: int, start: int, stop: int) -> TransportFault | None:
    """What is wrong between the packets at bytes `start` and `stop`, for the stream `pid`."""
    if stop <= start:
        return None
    data = np.fromfile(path, np.uint8, min(stop - start + 8, _MOST_SCANNED_BYTES), offset=start)
    # Blu-ray puts four bytes before each packet.
    for size, lead in product(PACKET_SIZES, (0, 4)):
        sync, high, low, flags = (data[lead + n : len(data) - 3 + n : size] for n in range(4))
        if (sync == _SYNC_BYTE).all():
            is_ours = (high.astype(int) << 8 | low) & 0x1FFF == pid
            skips = (np.diff(flags[is_ours]) % 16 > 1).any()
            return TransportFault.CONTINUITY if skips else None
    return TransportFault.SYNC
