"""A Micro-Manager stack file, laid out as its description of the format says."""

import json
import struct


def micro_manager_file(plane, summary, places):
    """`plane` at each of `places`, which are a channel, a slice, a frame and a position."""
    summary = json.dumps({"MicroManagerVersion": "2.0", "Frames": 1, **summary}).encode()
    summary += b" " * (len(summary) % 2)
    index_at = 40 + len(summary)
    first = index_at + 8 + 20 * len(places)
    (height, width), note = plane.shape, b'{"Camera": "a"}\0'
    # The samples lie 162 bytes after the start of their directory, which has 13 tags.
    offsets = [first + n * (162 + plane.nbytes + len(note)) for n in range(len(places))]
    data = b"II*\0" + struct.pack(
        "<9I", first, 54773648, index_at, 0, 0, 0, 0, 2355492, len(summary)
    )
    data += summary + struct.pack("<2I", 3453623, len(places))
    for place, offset in zip(places, offsets, strict=True):
        data += struct.pack("<5I", *place, offset)
    for offset, following in zip(offsets, [*offsets[1:], 0], strict=True):
        values = {256: width, 257: height, 258: 8 * plane.itemsize, 259: 1, 262: 1}
        values |= {
            273: offset + 162,
            274: 1,
            277: 1,
            278: height,
            279: plane.nbytes,
            284: 1,
            296: 1,
        }
        tags = b"".join(struct.pack("<HHII", code, 4, 1, value) for code, value in values.items())
        tags += struct.pack("<HHII", 51123, 2, len(note), offset + 162 + plane.nbytes)
        data += struct.pack("<H", 13) + tags + struct.pack("<I", following) + plane.tobytes() + note
    return data
