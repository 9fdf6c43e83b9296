"""The encoded segments as one stream of the output, with the source's timestamps."""

import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, cast

import av
from av.container import OutputContainer
from av.packet import PacketSideData, packet_sidedata_type_from_literal
from av.stream import Disposition

from streamlev.media.video import matroska
from streamlev.media.video.codecs import Container
from streamlev.media.video.encode.encoder import EncoderSettings
from streamlev.media.video.encode.journal import Journal
from streamlev.media.video.encode.segment_file import ALPHA_SIDE_DATA, EncodedFrame, Segment
from streamlev.media.video.libav import Packet, time_base_of
from streamlev.media.video.mux.tags import TimeSpan
from streamlev.media.video.planes import has_alpha
from streamlev.media.video.read.clock import Clock
from streamlev.media.video.read.decoder import Timing
from streamlev.progress import Progress

# QuickTime holds a frame's duration in 32 bits, which at this rate is over three minutes.
_FINEST_TIMESCALE = 10_000_000


class JoinedVideo:
    """The output's main video stream, made from the segments' packets and the journal's PTS.

    Call `add_to` on an output, mux the `packets`, close the output, and then call `finish`.
    """

    def __init__(
        self,
        segments: Sequence[Segment],
        journal: Journal,
        settings: EncoderSettings,
        container: Container,
        timing: Timing,
        span: TimeSpan,
    ) -> None:
        self.span = span
        self._segments, self._journal, self._timing = segments, journal, timing
        self._settings, self._container = settings, container
        self._reordering = max(segment.reordering for segment in segments)
        headers = {run.header for segment in segments for run in segment.runs}
        # H.264 and HEVC need their SPS and PPS at every key frame, unless all segments share the
        # same ones and the container stores them in its header.
        has_one_for_all = len(headers) == 1 and container.has_codec_header
        self._repeats_headers = settings.codec.is_h26x and not has_one_for_all
        aspect = settings.picture.pixel_aspect
        self._patches_aspect = container.is_matroska and aspect not in (None, 1)

    @property
    def needs_range_box(self) -> bool:
        """Whether to force a `colr` box, without which a lone limited-range tag is lost."""
        return self._container.muxer == "mp4" and bool(self._settings.picture.colour.color_range)

    def muxer_options(self) -> dict[str, str]:
        if self._container.is_quicktime:
            # Edit lists count in this unit, and would otherwise round a start to milliseconds.
            ticks = self._time_base.denominator
            return {"movie_timescale": str(ticks * math.ceil(1000 / ticks))}
        return {"write_crc32": "0"} if self._patches_aspect else {}

    def add_to(
        self,
        output: OutputContainer,
        tags: Mapping[str, str] | None = None,
        disposition: Disposition = Disposition.default,
    ) -> None:
        picture, codec = self._settings.picture, self._settings.codec
        size = picture.width, picture.height
        with matroska.open_template(
            codec.matroska_id, size, picture.hidden, picture.mastering, picture.light
        ) as template:
            stream = output.add_stream_from_template(template.streams.video[0], opaque=True)
        self._stream = stream
        self._describe(stream.codec_context)
        stream.time_base, stream.disposition = self._time_base, disposition
        stream.set_display_matrix(picture.display_matrix)
        stream.metadata.update(tags or {})
        if self._patches_aspect:
            stream.metadata["title"] = stream.metadata.get("title", "") + matroska.TITLE_PADDING

    def timestamps(self, time_base: Fraction) -> list[int]:
        """When each frame is shown in the output, and then when the last one ends."""
        scale, zero, clock = self._timing.time_base / time_base, self.span.zero / time_base, Clock()
        times = (*self._journal.pts, self._journal.end)
        return [clock.tick(math.floor(pts * scale - zero + Fraction(1, 2)), 0) for pts in times]

    def packets(self, progress: Progress) -> Iterator[Packet]:
        time_base = time_base_of(self._stream)
        shown = self.timestamps(time_base)
        # DTS is the PTS sequence delayed by the B-frame depth, so it rises across segments too.
        period = max(round(1 / (self._timing.rate * time_base)), 1)
        decoded = [shown[0] - n * period for n in range(self._reordering, 0, -1)] + shown
        encoded = (frame for segment in self._segments for frame in segment.packets())
        for count, (frame, dts) in enumerate(zip(encoded, decoded, strict=False), 1):
            packet = self._packet(frame)
            packet.stream, packet.time_base = self._stream, time_base
            packet.pts, packet.dts = shown[frame.number], dts
            packet.duration = shown[frame.number + 1] - shown[frame.number]
            yield packet
            progress("joining", count, len(self._journal.pts), "frames")

    def finish(self, path: Path) -> None:
        """Patch into the closed file what PyAV could not write."""
        picture = self._settings.picture
        if self._patches_aspect and picture.pixel_aspect:
            matroska.store_aspect(path, picture.pixel_aspect)

    @property
    def _time_base(self) -> Fraction:
        timing = self._timing
        if self._container.muxer == "avi":
            return 1 / timing.rate
        return Fraction(1, min(timing.time_base.denominator, _FINEST_TIMESCALE))

    def _describe(self, context: av.VideoCodecContext) -> None:
        picture = self._settings.picture
        context.pix_fmt, context.framerate = picture.pixel_format, self._timing.rate
        context.extradata = bytes.fromhex(self._segments[0].runs[0].header) or None
        context.field_order, context.reorder_depth = picture.field_order, self._reordering
        context.bits_per_coded_sample = 32 if has_alpha(picture.pixel_format) else 24
        picture.colour.tag(context)
        if picture.pixel_aspect:
            context.sample_aspect_ratio = picture.pixel_aspect
        if tag := self._codec_tag():
            context.codec_tag = tag

    def _codec_tag(self) -> str | None:
        name = self._settings.codec.name
        if name == "x265" and self._container.is_quicktime:
            # Apple's players need hvc1, which forbids parameter sets among the frames.
            return "hev1" if self._repeats_headers else "hvc1"
        return self._segments[0].runs[0].tag if name == "prores" else None

    def _packet(self, frame: EncodedFrame) -> Packet:
        has_header = frame.is_key and self._repeats_headers
        data = frame.header + frame.data if has_header else frame.data
        packet = av.Packet(len(data))
        packet.update(data)
        packet.is_keyframe = frame.is_key
        if frame.alpha:
            kind = packet_sidedata_type_from_literal(ALPHA_SIDE_DATA)
            alpha = cast(Any, PacketSideData)(kind, len(frame.alpha))
            alpha.update(frame.alpha)
            packet.set_sidedata(alpha, move=True)
        return packet
