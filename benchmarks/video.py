"""What the file handling around the engine costs, and the peak memory of large frames."""

import tempfile
import time
from fractions import Fraction
from itertools import chain, count, islice
from pathlib import Path

from benchmarks.measuring import STREAMLEV, corpus, usage
from streamlev.media.video.codecs import Y4M
from streamlev.media.video.encode.splitter import Splitter
from streamlev.media.video.libav import open_output
from streamlev.media.video.mux.writer import VideoWriter
from streamlev.media.video.read.reader import VideoReader
from streamlev.settings.encoding import Encoding

# Width, height, frames, and the flags of the run.
CASES = [
    (1920, 1080, 150, []),
    (3840, 2160, 60, ["--memory", "1.5GB"]),
    (7680, 4320, 16, ["--memory", "5GB"]),
]


def write_clip(path, width, height, frames):
    """The corpus's 1080p clip, scaled and looped."""
    source = corpus() / "speed" / "graffiti_1080p60.mp4"
    is_y4m = path.suffix == ".y4m"
    with VideoReader(source) as reader, open_output(path, Y4M.muxer if is_y4m else "mp4") as output:
        options = {} if is_y4m else {"preset": "ultrafast"}
        stream = output.add_stream("rawvideo" if is_y4m else "libx264", 30, options)
        stream.codec_context.width, stream.codec_context.height = width, height
        looped = chain.from_iterable(reader.frames() for _ in count())
        for number, frame in enumerate(islice(looped, frames)):
            frame.pts, frame.time_base = number, Fraction(1, 30)
            output.mux(stream.encode(frame))
        output.mux(stream.encode(None))
    return path


def handling_cost(folder, frames=60):
    """CPU milliseconds a frame to read, split and write 1080p Y4M, with no engine between."""
    source = write_clip(folder / "in.y4m", 1920, 1080, frames)
    with VideoReader(source) as reader, (folder / "out.y4m").open("wb") as file:
        target = VideoWriter(reader, Y4M, Encoding())
        splitter, began = Splitter(target.picture, target.settings), time.process_time()
        target.write_frames(file, (splitter.split(*stamped) for stamped in reader.stamped()))
        return (time.process_time() - began) / frames * 1000


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        print(f"1080p Y4M in and out, without the engine: {handling_cost(folder):.1f} ms a frame\n")
        print("| size | frames | flags | peak memory with x264 |\n|---|---|---|---|")
        for width, height, frames, flags in CASES:
            source = write_clip(folder / "in.mp4", width, height, frames)
            peak = usage(*STREAMLEV, "video", source, folder / f"{width}.mp4", *flags).peak_memory
            print(
                f"| {width}×{height} | {frames} | {' '.join(flags)} | {peak / 1e9:.2f} GB |",
                flush=True,
            )


if __name__ == "__main__":
    main()
