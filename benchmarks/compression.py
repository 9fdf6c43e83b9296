"""Bytes at equal quality, beside FFmpeg's denoisers.

Name the tables to print, or none for all: python -m benchmarks.compression [peers hard ...]
The figures do not depend on the machine's speed.
"""

import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import islice
from pathlib import Path
from statistics import fmean

import av
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from benchmarks.measuring import corpus
from streamlev import Recipe, simplify_frames
from streamlev.encoding import Encoding
from streamlev.media.video.planes import PlaneLayout, to_frame, to_planes
from streamlev.media.video.read.reader import VideoReader
from streamlev.metrics.curves import bd_rate
from streamlev.metrics.quality import squared_error
from streamlev.metrics.trial import METRICS, Score, curve, decoded_lumas, plan_trials, try_encoding

QUALITY = ("euroc", "foreman", "desk", "carphone")
SLOPE = Recipe().for_video().slope
RECIPES = {name: Recipe(preset=name) for name in ("clean", "fast", "strong")}
RECIPES["flat 3D leveling"] = Recipe(sigma=1.5, slope=0, max_error="none", exact=True)
PEERS = {
    "hqdn3d": "hqdn3d",
    "atadenoise": "atadenoise",
    "fftdnoiz": "fftdnoiz=sigma=2:prev=1:next=1",
}
MPEG4_QUANTIZERS = (2, 4, 7, 12)


@dataclass(frozen=True, eq=False)
class Clip:
    """Frames in yuv420p, with the file whose rate and tags the encoder is given."""

    path: Path
    frames: list

    @property
    def layout(self):
        height, width = self.frames[0][0].shape
        return PlaneLayout(width, height, "yuv420p")


@cache
def clip(name, count=None):
    path = corpus() / (f"speed/{name}" if "." in name else f"quality/{name}.mkv")
    with VideoReader(path) as reader:
        return Clip(path, [to_planes(frame) for frame in islice(reader.frames(), count)])


def doubled(source):
    return replace(source, frames=[frame for frame in source.frames for _ in range(2)])


def letterboxed(source):
    def boxed(plane, black):
        return np.pad(plane, ((len(plane) // 4,) * 2, (0, 0)), constant_values=black)

    return replace(source, frames=[tuple(map(boxed, f, (16, 128, 128))) for f in source.frames])


def noisy(source, sigma):
    rng = np.random.default_rng(0)

    def add(plane):
        return (plane + rng.normal(0, sigma, plane.shape)).round().clip(0, 255).astype(np.uint8)

    return replace(source, frames=[tuple(map(add, frame)) for frame in source.frames])


def scrolling_text(source):
    """Lines of random words that move up three rows a frame."""
    rng, letters = np.random.default_rng(0), list("etaoinshrdlucmfwyp    ")
    text = "\n".join("".join(rng.choice(letters, 70)) for _ in range(30))
    page = Image.new("L", (480, 480), 235)
    ImageDraw.Draw(page).text((8, 0), text, 16, ImageFont.load_default(14))
    grey = np.full((136, 240), 128, np.uint8)
    frames = [(np.asarray(page)[3 * n : 3 * n + 272], grey, grey) for n in range(60)]
    return replace(source, frames=frames)


@cache
def filtered(source, name):
    if name in RECIPES:
        return list(simplify_frames(source.frames, RECIPES[name]))
    return through_ffmpeg(source, PEERS[name]) if name else source.frames


def through_ffmpeg(source, description):
    from imageio_ffmpeg import get_ffmpeg_exe

    raw = ["-f", "rawvideo", "-pix_fmt", "yuv420p"]
    size = f"{source.layout.width}x{source.layout.height}"
    command = [get_ffmpeg_exe(), "-v", "error", *raw, "-s", size, "-i", "-", "-vf", description]
    given = b"".join(plane.tobytes() for frame in source.frames for plane in frame)
    done = subprocess.run([*command, *raw, "-"], input=given, stdout=subprocess.PIPE, check=True)
    first = source.frames[0]
    ends = np.cumsum([plane.size for plane in first])
    return [
        tuple(part.reshape(p.shape) for part, p in zip(np.split(row, ends), first, strict=False))
        for row in np.frombuffer(done.stdout, np.uint8).reshape(len(source.frames), -1)
    ]


@cache
def scores(source, name, codec):
    """The score at each CRF; no `name` means no filter."""
    frames = filtered(source, name)
    if codec == "mpeg4":
        return {q: try_mpeg4(frames, source, q) for q in MPEG4_QUANTIZERS}
    with VideoReader(source.path) as reader:
        settings, crfs = plan_trials(reader, Encoding(codec=codec))
    picture = replace(settings.picture, width=source.layout.width, height=source.layout.height)
    trial = partial(try_encoding, frames, source.frames, replace(settings, picture=picture))
    with ThreadPoolExecutor(2) as pool:
        return dict(zip(crfs, pool.map(trial, crfs), strict=True))


def try_mpeg4(frames, source, quantizer):
    layout, context = source.layout, av.CodecContext.create("mpeg4", "w")
    context.width, context.height, context.pix_fmt = layout.width, layout.height, "yuv420p"
    context.framerate, context.thread_count, context.gop_size = 25, 1, 250
    context.qmin = context.qmax = quantizer
    packets = [p for planes in frames for p in context.encode(to_frame(planes, layout))]
    packets += context.encode(None)
    pairs = zip(decoded_lumas(packets, "mpeg4", b""), source.frames, strict=True)
    error = sum(squared_error(luma, planes[0], 8) for luma, planes in pairs)
    return Score(len(frames), sum(packet.size for packet in packets), error, math.nan)


def change(source, name, metric, codec="x264"):
    return bd_rate(*(curve(scores(source, each, codec), metric) for each in (None, name)))


def broken_pairs(source, name):
    """Luma neighbours, in space or time, that differ by more than `SLOPE` without the source's
    having an edge there that spans them."""
    versions = source.frames, filtered(source, name)
    before, after = (np.array([frame[0] for frame in frames], np.int16) for frames in versions)
    count = 0
    for axis in range(3):
        f, g = np.moveaxis(before, axis, 0), np.moveaxis(after, axis, 0)
        for high, low in ((np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
            spanned = (f[high] >= g[high]) & (f[low] <= g[low])
            count += np.count_nonzero((g[high] - g[low] > SLOPE) & ~spanned)
    return count


def percent(value):
    return "no overlap" if value is None else f"{value:+.1f}".replace("-", "−")


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def peers():
    clips = [clip(name) for name in QUALITY]
    for metric, label in METRICS.items():
        heading(f"BD-rate by {label}, %", *QUALITY, "mean")
        for name in ("clean", "fast", "strong", *PEERS):
            changes = [change(source, name, metric) for source in clips]
            row(name, *map(percent, [*changes, None if None in changes else fmean(changes)]))
    heading(f"pairs that break slope {SLOPE}", *QUALITY)
    for name in ("clean", "fast", *PEERS):
        row(name, *(f"{broken_pairs(source, name):,}" for source in clips))


def hard():
    cases = {
        "bikes, 100 frames": clip("bikes.mp4", 100),
        "vtest, 100 frames": clip("vtest.avi", 100),
        "graffiti 1080p, 48 frames": clip("graffiti_1080p60.mp4", 48),
        "foreman, frames doubled": doubled(clip("foreman")),
        "carphone, frames doubled": doubled(clip("carphone")),
        "foreman, letterboxed": letterboxed(clip("foreman")),
        "carphone, letterboxed": letterboxed(clip("carphone")),
        "scrolling text": scrolling_text(clip("foreman")),
    }
    heading("BD-rate of clean, %", *METRICS.values())
    for label, source in cases.items():
        row(label, *(percent(change(source, "clean", metric)) for metric in METRICS))


def noise():
    names = ("clean", "fast", "strong", *PEERS)
    heading("BD-rate by PSNR, %", *names)
    for sigma in (5, 10):
        source = noisy(clip("carphone"), sigma)
        row(f"carphone, noise σ {sigma}", *(percent(change(source, n, "psnr")) for n in names))


def encoders():
    names = ("foreman", "desk", "carphone")
    heading("BD-rate of clean (PSNR, VMAF-NEG), %", *names)
    for codec in ("x265", "av1"):
        changes = [[change(clip(name), "clean", m, codec) for m in METRICS] for name in names]
        row(codec, *(", ".join(map(percent, pair)) for pair in changes))


def mpeg4():
    quantizer = MPEG4_QUANTIZERS[1]
    heading(
        "MPEG-4", "filter", f"bytes at quantizer {quantizer}, %", "PSNR there, dB", "BD-rate, %"
    )
    for label in QUALITY:
        for name in ("flat 3D leveling", "clean"):
            plain, trial = (scores(clip(label), each, "mpeg4")[quantizer] for each in (None, name))
            smaller, worse = 100 * (trial.size / plain.size - 1), trial.psnr - plain.psnr
            equal = change(clip(label), name, "psnr", "mpeg4")
            row(label, name, *map(percent, (smaller, worse, equal)))


TABLES = {table.__name__: table for table in (peers, hard, noise, encoders, mpeg4)}

if __name__ == "__main__":
    for wanted in sys.argv[1:] or TABLES:
        TABLES[wanted]()
