"""Encoding frames in memory, and scoring what a player would show."""

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import av

from streamlev.arrays import Array, Planes
from streamlev.errors import InputError
from streamlev.media.video.codecs import CONTAINERS
from streamlev.media.video.encode.configure import plan_encoding
from streamlev.media.video.encode.encoder import Encoder, EncoderSettings
from streamlev.media.video.libav import Packet
from streamlev.media.video.planes import PlaneLayout, to_frame, to_planes, weave
from streamlev.media.video.properties import VideoProperties
from streamlev.media.video.read.reader import VideoReader
from streamlev.metrics.curves import Curve, Point
from streamlev.metrics.quality import VMAF_NEG, can_score_vmaf, squared_error, vmaf
from streamlev.metrics.samples import StoredSample
from streamlev.settings.encoding import Encoding

METRICS = {"psnr": "PSNR", "vmaf_neg": "VMAF-NEG"}
_MOST_PIXELS_SCORED = 20_000_000


@dataclass(frozen=True)
class CodecTraits:
    """Per-codec settings for trials. `slowness` is its rough encoding time relative to x264."""

    decoder: str
    crf_step: int
    key_interval: int
    slowness: int
    finest_crf: float = 1


CODEC_TRAITS = {
    "x264": CodecTraits("h264", 4, 250, 1, finest_crf=0.1),
    "x265": CodecTraits("hevc", 4, 250, 3, finest_crf=0.1),
    "av1": CodecTraits("libdav1d", 7, 161, 2),
    "vp9": CodecTraits("vp9", 7, 128, 4),
}


@dataclass(frozen=True)
class Score:
    """Sums over the frames of one encode, or of several. `vmaf` is NaN if it was not scored."""

    frames: int = 0
    size: float = 0
    error: float = 0
    vmaf: float = 0
    seconds: float = 0

    def __add__(self, other: "Score") -> "Score":
        return Score(*(value + getattr(other, name) for name, value in vars(self).items()))

    @property
    def psnr(self) -> float:
        return 10 * math.log10(self.frames / self.error) if self.error else math.inf

    @property
    def mean_vmaf(self) -> float:
        return self.vmaf / self.frames

    vmaf_neg = (
        mean_vmaf  # The name in `METRICS`, for the model that `try_encoding` takes by default.
    )


def vmaf_interval(sample: StoredSample, layout: PlaneLayout) -> int:
    """VMAF costs as much as the encode, so a large sample is scored on some frames only."""
    is_large = len(sample) * layout.width * layout.height > _MOST_PIXELS_SCORED
    # Odd, so that it does not always land on the same level of the B-frame pyramid.
    return 3 if is_large else 1


def for_crops(settings: EncoderSettings, layout: PlaneLayout) -> EncoderSettings:
    """The same settings for frames of the samples' size."""
    return replace(
        settings, picture=replace(settings.picture, width=layout.width, height=layout.height)
    )


def curve(scores: dict[float, Score], metric: str, scale: float = 1) -> Curve:
    """Bytes a frame, times `scale`, against one of `METRICS`, from the score at each CRF."""
    return Curve(
        Point(crf, scale * s.size / s.frames, getattr(s, metric)) for crf, s in scores.items()
    )


def plan_trials(reader: VideoReader, encoding: Encoding) -> tuple[EncoderSettings, list[float]]:
    """The encoder settings that `video` would use, without alpha, and four CRFs to try.

    The user's CRF is the second. Near either end of the codec's range, all four move inward.
    """
    if encoding.codec and encoding.codec not in CODEC_TRAITS:
        raise InputError(f"{encoding.codec} has no CRF to vary; choose {', '.join(CODEC_TRAITS)}")
    properties = replace(
        VideoProperties.of(reader.input.stream, reader.first_frame), is_transparent=False
    )
    settings, _ = plan_encoding(properties, reader.timing.rate, CONTAINERS[".mkv"], encoding)
    codec, step = settings.codec, CODEC_TRAITS[settings.codec.name].crf_step
    assert codec.max_crf
    asked = int(codec.options["crf"]) if encoding.crf is None else encoding.crf
    own = min(max(asked, step + 1), codec.max_crf - 2 * step)
    return settings, [own + n * step for n in (-1, 0, 1, 2)]


def try_encoding(
    frames: Iterable[Planes],
    reference: Sequence[Planes] | StoredSample,
    settings: EncoderSettings,
    crf: float,
    *,
    out_of: int = 0,
    vmaf_every: int = 1,
    model: str | None = VMAF_NEG,
) -> Score:
    """Encode `frames` on one thread, and score their luma against that of `reference`.

    `out_of` is the whole video's frame count. A sample starts with a key frame, and so has more of
    them per frame than the whole video would; the surplus bytes are discounted.
    """
    layout, traits = settings.layout, CODEC_TRAITS[settings.codec.name]
    began = time.perf_counter()
    encoder = Encoder(replace(settings, options={**settings.options, "crf": str(crf)}), layout)
    packets = [p for n, f in enumerate(frames) for p in encoder.encode(to_frame(f, layout), n)]
    packets += encoder.flush()
    seconds = time.perf_counter() - began

    size: float = sum(packet.size for packet in packets)
    if out_of > len(reference) > 1:
        keys_a_frame = math.ceil(out_of / traits.key_interval) / out_of
        surplus = packets[0].size - (size - packets[0].size) / (len(reference) - 1)
        size -= surplus * max(1 - len(reference) * keys_a_frame, 0)

    def pairs() -> Iterator[tuple[Array, Array]]:
        shown = decoded_lumas(packets, traits.decoder, encoder.extradata)
        return zip(shown, (weave(planes, layout)[0] for planes in reference), strict=True)

    error = sum(squared_error(*pair, layout.depth) for pair in pairs())
    mean = (
        vmaf(pairs(), layout, vmaf_every, model) if model and can_score_vmaf(layout) else math.nan
    )
    return Score(len(reference), size, error, mean * len(reference), seconds)


def decoded_lumas(packets: Iterable[Packet], decoder: str, extradata: bytes) -> Iterator[Array]:
    context = av.Codec(decoder, "r").create("video")
    context.extradata, context.thread_count = extradata or None, 1
    for packet in (*packets, None):
        for frame in context.decode(packet):
            yield to_planes(frame)[0]
