"""Encoding and scoring clips for `benchmarks.compression`, with a cache on disk."""

import hashlib
import json
import math
import os
from dataclasses import dataclass, replace
from pathlib import Path

import av
import numpy as np

from streamlev.media.video.encode.encoder import Encoder
from streamlev.media.video.planes import PlaneLayout, to_frame, to_planes
from streamlev.media.video.read.reader import VideoReader
from streamlev.metrics.quality import VMAF_NEG, squared_error, vmaf
from streamlev.metrics.trial import CODEC_TRAITS, plan_trials
from streamlev.settings.encoding import Encoding


@dataclass(frozen=True, eq=False)
class Clip:
    """Frames in yuv420p, with the file whose rate and tags the encoder is given."""

    path: Path
    frames: list

    @property
    def layout(self):
        height, width = self.frames[0][0].shape
        return PlaneLayout(width, height, "yuv420p")


def cached(compute, *key):
    """`compute()`, kept as JSON in the folder `STREAMLEV_BENCH_CACHE`, if that is set."""
    if not (folder := os.environ.get("STREAMLEV_BENCH_CACHE")):
        return compute()
    path = Path(folder, hashlib.sha256(repr((av.__version__, *key)).encode()).hexdigest())
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(compute()))
    return json.loads(path.read_text())


def digest(frames):
    """Results are cached by the frames' contents, so a changed filter is always scored again."""
    total = hashlib.sha256()
    for frame in frames:
        for plane in frame:
            total.update(np.ascontiguousarray(plane))
    return total.hexdigest()


def trial_settings(source, codec, options):
    """The encoder's settings at each of the four CRFs that `compare` tries."""
    with VideoReader(source.path) as reader:
        settings, crfs = plan_trials(reader, Encoding(codec=codec, encoder_option=options))
    picture = replace(settings.picture, width=source.layout.width, height=source.layout.height)
    return {
        crf: replace(settings, picture=picture, options={**settings.options, "crf": str(crf)})
        for crf in crfs
    }


def score(frames, source, settings):
    """Encode `frames` on one thread, and measure them against the source."""

    def encoded():
        encoder = Encoder(settings, layout := source.layout)
        packets = [p for n, f in enumerate(frames) for p in encoder.encode(to_frame(f, layout), n)]
        packets += encoder.flush()
        decoder = CODEC_TRAITS[settings.codec.name].decoder
        return measured(packets, decoder, encoder.extradata, source)

    encoding = settings.codec.name, sorted(settings.options.items()), str(settings.rate)
    return cached(encoded, digest(frames), digest(source.frames), *encoding)


def score_mpeg4(frames, source, quantizer):
    layout, context = source.layout, av.CodecContext.create("mpeg4", "w")
    context.width, context.height, context.pix_fmt = layout.width, layout.height, "yuv420p"
    context.framerate, context.thread_count, context.gop_size = 25, 1, 250
    context.qmin = context.qmax = quantizer
    packets = [p for planes in frames for p in context.encode(to_frame(planes, layout))]
    return measured(packets + context.encode(None), "mpeg4", b"", source, with_vmaf=False)


def measured(packets, decoder, extradata, source, *, with_vmaf=True):
    context = av.Codec(decoder, "r").create("video")
    context.extradata, context.thread_count = extradata or None, 1
    shown = [to_planes(frame) for packet in (*packets, None) for frame in context.decode(packet)]
    pairs = list(zip(shown, source.frames, strict=True))
    y, u, v = (psnr([(ours[n], theirs[n]) for ours, theirs in pairs]) for n in range(3))
    lumas = ((ours[0], theirs[0]) for ours, theirs in pairs)
    return {
        "bytes": sum(packet.size for packet in packets),
        "luma PSNR": y,
        "6:1:1 PSNR": (6 * y + u + v) / 8,
        "VMAF-NEG": vmaf(lumas, source.layout, 1, VMAF_NEG) if with_vmaf else math.nan,
    }


def psnr(pairs):
    """Of the pooled error of 8-bit planes. A perfect plane, such as grey chroma, scores 100 dB."""
    return -10 * math.log10(max(np.mean([squared_error(*pair, 8) for pair in pairs]), 1e-10))
