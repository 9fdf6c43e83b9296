"""Reading and writing video files, through PyAV.

A frame takes this path:

1. `read.reader` decodes it, and gives it a `Stamp`: its PTS, and any damage before it.
2. `encode.splitter` splits it into the planes to level and a `Remainder`, which waits.
3. After the leveling, `encode.encoder` encodes the rejoined frame.
4. `encode.segment_file` stores the packet in a segment, and `encode.journal` logs its PTS.
5. `mux.writer` gives the packets their PTS back, muxes them with the source's other streams, and
   reads the finished file back. `sound` decodes and converts the audio for it.
"""
