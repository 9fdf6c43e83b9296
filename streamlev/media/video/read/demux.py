"""Reading a container's packets, and going on past bytes that cannot be read."""

from collections.abc import Callable, Iterator
from itertools import chain

import av
from av.container import InputContainer

from streamlev.media.video.libav import Packet

# This many bad reads in a row mean that the demuxer cannot get past the damage.
_MOST_BAD_READS = 100


def demux(
    container: InputContainer, on_error: Callable[[], None] = lambda: None
) -> Iterator[Packet]:
    """Every packet that can be read, of every stream. `on_error` hears of each bad stretch."""
    bad_reads = 0
    while bad_reads < _MOST_BAD_READS:
        try:
            for packet in container.demux():
                bad_reads = 0
                if packet.size:
                    yield packet
            return
        except IndexError:
            # At the end of the file, PyAV may look up a stream that began after it was opened.
            return
        except av.FFmpegError:
            if not bad_reads:
                on_error()
            bad_reads += 1


def skip_to_key_frame(packets: Iterator[Packet], stream: int, pts: int) -> Iterator[Packet]:
    """Seek by reading: go on from the stream's last key frame that is not after `pts`."""
    since_key: list[Packet] = []
    for packet in packets:
        if packet.stream_index != stream:
            continue
        is_past = packet.pts is not None and packet.pts > pts
        if packet.is_keyframe and packet.pts is not None and not is_past:
            since_key.clear()
        since_key.append(packet)
        if is_past:
            break
    return chain(since_key, packets)
