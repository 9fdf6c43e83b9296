"""How far luma planes are from their reference: squared error, and VMAF."""

import gc
import json
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from statistics import fmean
from typing import Any

import av
import av.filter
import numpy as np

from streamlev.arrays import Array
from streamlev.media.video.planes import PlaneLayout, to_frame

VMAF = "vmaf_v0.6.1"
VMAF_NEG = "vmaf_v0.6.1neg"
"""The model that gives no credit for sharpening or added contrast."""

# VMAF halves the picture four times, and libvmaf reads out of bounds if too little is left.
_SMALLEST_FOR_VMAF = 64
# libvmaf accepts only some bit depths above 8, so all of those are converted to this one.
_SCORED_DEPTH = 12
_MOST_COLLECTIONS = 100


def squared_error(luma: Array, reference: Array, depth: int) -> float:
    """The mean squared error, as a share of the squared peak."""
    gaps = np.subtract(luma, reference, dtype=np.int32).ravel()
    return float(np.einsum("i,i", gaps, gaps, dtype=np.int64)) / gaps.size / (2.0**depth - 1) ** 2


def can_score_vmaf(layout: PlaneLayout) -> bool:
    large_enough = min(layout.width, layout.height) >= _SMALLEST_FOR_VMAF
    return large_enough and "libvmaf" in av.filter.filters_available


def vmaf(
    pairs: Iterable[tuple[Array, Array]], layout: PlaneLayout, every: int, model: str
) -> float:
    """The mean score of one in `every` (luma, reference) pairs."""
    with tempfile.TemporaryDirectory(prefix="streamlev-") as folder:
        log = Path(folder, "vmaf.json")
        _run_libvmaf(pairs, layout, every, model, log)
        _wait_for(log)
        frames = json.loads(log.read_text(encoding="utf-8"))["frames"]
    return fmean(frame["metrics"]["vmaf"] for frame in frames)


def _run_libvmaf(
    pairs: Iterable[tuple[Array, Array]], layout: PlaneLayout, every: int, model: str, log: Path
) -> None:
    pixel_format = "yuv420p" if layout.depth == 8 else f"yuv420p{_SCORED_DEPTH}le"
    shift = 0 if layout.depth == 8 else _SCORED_DEPTH - layout.depth
    scored = PlaneLayout(layout.width, layout.height, pixel_format)
    graph = av.filter.Graph()
    graph.threads = 1
    options = {"model": f"version={model}", "n_subsample": str(every)}
    scorer = graph.add("libvmaf", None, log_fmt="json", log_path=str(log), **options)
    form: dict[str, Any] = {
        "width": scored.width,
        "height": scored.height,
        "format": av.VideoFormat(pixel_format),
    }
    inputs = [graph.add_buffer(**form, time_base=Fraction(1)) for _ in range(2)]
    for number, source in enumerate(inputs):
        source.link_to(scorer, 0, number)
    scorer.link_to(sink := graph.add("buffersink"))
    graph.configure()
    no_chroma = np.zeros((1, 1), np.uint8)
    for number, pair in enumerate(pairs):
        for source, luma in zip(inputs, pair, strict=True):
            frame = to_frame(
                (luma << max(shift, 0) >> max(-shift, 0), no_chroma, no_chroma), scored
            )
            frame.pts = number
            source.push(frame)
        _drain(sink)
    for source in inputs:
        source.push(None)
    _drain(sink)


def _wait_for(log: Path) -> None:
    """libvmaf writes its log when the graph is freed, and PyAV keeps the graph in a cycle."""
    for _ in range(_MOST_COLLECTIONS):
        gc.collect()  # This does nothing while another thread is collecting.
        if log.exists():
            return
        time.sleep(0.02)


def _drain(sink: av.filter.context.FilterContext) -> None:
    with suppress(BlockingIOError, EOFError):
        while True:
            sink.pull()
