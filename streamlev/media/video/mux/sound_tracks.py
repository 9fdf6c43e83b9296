"""Deciding whether each sound track can be copied, and if not, how to convert it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import av
from av.container import OutputContainer
from av.stream import Stream

from streamlev.errors import InputError, StreamlevError
from streamlev.media.video.codecs import Container
from streamlev.media.video.libav import codec_name
from streamlev.media.video.mux.routes import Route, Track, can_mux, copy
from streamlev.media.video.mux.selection import Selection
from streamlev.media.video.mux.tags import describe
from streamlev.media.video.read.clock import format_time
from streamlev.media.video.read.reader import VideoReader
from streamlev.media.video.read.source import Input
from streamlev.media.video.sound.convert import AudioConverter, can_encode
from streamlev.media.video.sound.decode import SYNC_TOLERANCE, SoundSurvey
from streamlev.media.video.sound.layouts import SoundFormat, Speakers, sound_formats
from streamlev.media.video.sound.wish import SoundWish

# Every packet of these codecs states its own layout.
_SELF_DESCRIBING = {"aac_latm", "ac3", "dts", "eac3", "mp1", "mp2", "mp3", "truehd"}
# A recording that was cut out of a broadcast has up to this many broken packets at its ends.
_USUAL_BAD_PACKETS = 4
# Gaps are filled up to this many seconds past the last frame. One wild timestamp could otherwise
# make days of silence.
_LONGEST_TAIL = 600
# The most samples that an encoder puts before the sound.
_LONGEST_PRIMING = 4096


@dataclass(frozen=True)
class SoundPlan:
    """What becomes of one track. It has no `route` if dropped, and a `form` only if converted."""

    survey: SoundSurvey
    route: Route | None
    form: SoundFormat | None = None
    warning: str | None = None


class SoundTracks:
    """Decodes the source's sound once, and fills `plans`, by stream index, from what it finds.

    `video_end` is when the last frame ends in the output, in seconds.
    """

    def __init__(
        self,
        reader: VideoReader,
        container: Container,
        selection: Selection,
        video_end: float,
        wish: SoundWish,
    ) -> None:
        self._name, self._streams = reader.source.name, reader.input.container.streams
        self._container, self._video_end, self._wish = container, video_end, wish
        # Messages give times as `--start` counts them.
        self._to_source_time = float(selection.span.zero - reader.origin)
        surveys = {}
        if self._streams.audio and not container.is_bare and not wish.is_dropped:
            with reader.source.open() as opened:
                surveys = selection.survey_sound(opened)
        self.plans = {n: self._plan(self._streams[n], survey) for n, survey in surveys.items()}

    @property
    def routes(self) -> dict[int, Route]:
        return {index: plan.route for index, plan in self.plans.items() if plan.route}

    @property
    def warnings(self) -> list[str]:
        return [plan.warning for plan in self.plans.values() if plan.warning]

    def replan(self, faults: Mapping[int, str]) -> None:
        """Convert the tracks whose copies read back with these faults. Any other fault is fatal."""
        for index, fault in faults.items():
            stream, failed = self._streams[index], self.plans[index]
            plan = self._conversion(stream, failed.survey, f"in a copy, {fault}")
            if failed.form or not plan.route:
                other = ".mov" if self._container.muxer == "matroska" else ".mkv"
                raise StreamlevError(
                    f"{self._name}: {describe(stream)} does not survive in"
                    f" {self._container.label}: {fault}; try {other}"
                )
            self.plans[index] = plan

    def _plan(self, stream: Stream, survey: SoundSurvey) -> SoundPlan:
        if self._wish.encoder and survey.setups:
            return self._as_wished(stream, survey, self._wish.encoder)
        container, codec, route = self._container, codec_name(stream), partial(_copy, survey)
        if not (container.may_hold(codec) and can_mux(route, stream, container)):
            return self._conversion(stream, survey, self._first_change(survey))
        if obstacle := self._obstacle_to_copying(stream, survey):
            # PCM can be written again as it was, with no loss.
            same_codec = (codec,) if codec.startswith("pcm_") else ()
            return self._conversion(stream, survey, obstacle, same_codec)
        warning = None
        if survey.bad_packets > _USUAL_BAD_PACKETS:
            warning = f"{survey.bad_packets} of its packets cannot be decoded"
        elif change := self._first_change(survey):
            warning = f"{change}, which some players do not follow"
        return SoundPlan(
            survey, route, None, warning and f"{describe(stream)} is copied, but {warning}"
        )

    def _as_wished(self, stream: Stream, survey: SoundSurvey, encoder: str) -> SoundPlan:
        for form in _formats(survey.speakers, [encoder], self._container):
            wished = form._replace(bit_rate=self._wish.bit_rate)
            if can_mux(route := partial(self._convert, survey, wished), stream, self._container):
                effects = _side_effects(survey, wished)
                warning = effects and f"{describe(stream)} is encoded again{effects}"
                return SoundPlan(survey, route, wished, warning)
        # The track has changed since its header, which `check_sound` went by.
        return self._conversion(stream, survey, "--audio cannot be met")

    def _obstacle_to_copying(self, stream: Stream, survey: SoundSurvey) -> str | None:
        """Why a copy would not play as the source does, though the container has the codec."""
        if not survey.setups:
            return None
        is_broadcast = stream.container.format.name == "mpegts"
        stated = codec_name(stream), cast(av.AudioStream, stream).codec_context.sample_rate
        for setup in survey.setups:
            # FFmpeg would label and time a copy as it does the start of the file.
            if (setup.codec, setup.rate) != stated if is_broadcast else setup.header:
                return self._first_change(survey) or f"it is {setup}, unlike the file's start"
        if len(survey.setups) > 1 and not _can_change(stream, survey, self._container):
            return self._first_change(survey)
        # AVI, and QuickTime for PCM, store samples end to end with no timestamps between them.
        is_avi = self._container.muxer == "avi"
        is_pcm = codec_name(stream).startswith(("pcm_", "adpcm_"))
        if (is_avi or (self._container.is_quicktime and is_pcm)) and survey.drift > SYNC_TOLERANCE:
            return "it has gaps or overlaps"
        if is_avi and abs(survey.start) > SYNC_TOLERANCE:
            side = "after" if survey.start > 0 else "before"
            return f"it starts {abs(survey.start):.2f} s {side} the first frame"
        return None

    def _first_change(self, survey: SoundSurvey) -> str | None:
        if len(survey.setups) < 2:
            return None
        (old, _), (new, time), *_ = survey.setups.items()
        return f"at {format_time(time + self._to_source_time)}, it changes from {old} to {new}"

    def _conversion(
        self, stream: Stream, survey: SoundSurvey, reason: str | None, first: tuple[str, ...] = ()
    ) -> SoundPlan:
        """The best conversion that the muxer takes, trying the `first` encoders before its own."""
        if not survey.setups:
            warning = f"{describe(stream)} has no sound that can be decoded, so it is dropped"
            return SoundPlan(survey, None, None, warning)
        container = self._container
        cause = f"{container.label} cannot hold {describe(stream)}"
        encoders = (*first, *container.audio_encoders)
        for form in _formats(survey.speakers, encoders, container):
            route = partial(self._convert, survey, form)
            if can_mux(route, stream, container):
                cause += f" as it is ({reason})" if reason else " as it is"
                encoder = form.encoder.removeprefix("lib")
                action = "written again" if form.encoder in first else f"converted to {encoder}"
                warning = f"{cause}, so it is {action}{_side_effects(survey, form)}"
                return SoundPlan(survey, route, form, warning)
        advice = "; .mkv keeps it" * (container.muxer != "matroska")
        return SoundPlan(survey, None, None, f"{cause}, so it is dropped{advice}")

    def _convert(
        self,
        survey: SoundSurvey,
        form: SoundFormat,
        output: OutputContainer,
        stream: Stream,
        container: Container,
    ) -> Track:
        start = 0 if container.muxer == "avi" else max(survey.start, 0)
        fill_until = self._video_end + _LONGEST_TAIL
        converter = AudioConverter(output, stream, survey, form, start, fill_until)
        return Track(converter.stream, converter.translate)


def check_sound(opened: Input, container: Container, wish: SoundWish) -> None:
    """Refuse, before any work, an encoder that cannot take a track's channels or the bit rate."""
    for stream in opened.container.streams.audio if wish.encoder else ():
        if not stream.codec_context or not stream.codec_context.layout.nb_channels:
            continue
        speakers, rate = Speakers.of(stream.codec_context.layout), stream.codec_context.sample_rate
        forms = _formats(speakers, [str(wish.encoder)], container)
        if not any(can_encode(form._replace(bit_rate=wish.bit_rate), rate) for form in forms):
            at = f" at {wish.bit_rate // 1000}k" if wish.bit_rate else ""
            raise InputError(
                f"{str(wish.encoder).removeprefix('lib')} cannot encode {describe(stream)},"
                f" which is {speakers.name},{at} in {container.label}; choose another --audio"
            )


def _formats(
    speakers: Speakers, encoders: Sequence[str], container: Container
) -> list[SoundFormat]:
    # The MPEG-TS muxer accepts Opus with no layout, but writes it unreadably.
    forms = sound_formats(speakers, encoders)
    return [form for form in forms if form.layout.positions or container.muxer != "mpegts"]


def _copy(
    survey: SoundSurvey, output: OutputContainer, stream: Stream, container: Container
) -> Track:
    """The header gets the first setup that is copied, which in an excerpt may not be the file's."""
    track = copy(output, stream, container)
    header = cast(av.AudioCodecContext, track.stream.codec_context)
    if first := next(iter(survey.setups), None):
        header.sample_rate = first.rate
        if header.layout.nb_channels != first.speakers.channels:
            header.layout = first.speakers.name
    # From PyAV 19, the padding includes what an edit list hides. Only QuickTime gets those packets,
    # so elsewhere a decoder would skip that much of the sound itself.
    if getattr(header, "initial_padding", 0) > _LONGEST_PRIMING and not container.is_quicktime:
        cast(Any, header).initial_padding = 0
    return track


def _can_change(stream: Stream, survey: SoundSurvey, container: Container) -> bool:
    """Whether a copy in this container can carry the track's changes of setup."""
    if len({setup.rate for setup in survey.setups}) > 1 or container.muxer == "avi":
        return False
    # AAC states its layout in each packet only in MPEG-TS, where it has ADTS headers.
    has_adts = container.muxer == stream.container.format.name == "mpegts"
    return codec_name(stream) in _SELF_DESCRIBING | ({"aac"} if has_adts else set())


def _side_effects(survey: SoundSurvey, form: SoundFormat) -> str:
    """What a conversion does besides changing the codec, as the end of a sentence."""
    source, text = survey.speakers, ""
    if not form.keeps_positions and source.positions:
        text += (
            f"; that has no {source.name} layout, so the channels are remixed: each stays apart,"
            " but loses its position"
        )
    elif form.layout.channels > source.channels:
        text += f", as {form.layout.name} with silence in the channels that {source.name} lacks"
    if survey.drift > SYNC_TOLERANCE:
        text += (
            f"; to keep it from straying {survey.drift:.2f} s out of sync, gaps are filled with"
            " silence and overlaps are cut"
        )
    if survey.start < -SYNC_TOLERANCE:
        text += "; the sound before the first frame is cut"
    return text
