"""Reading the muxed file back before it is renamed, to find what is missing from it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

from av.stream import Stream

from streamlev.errors import InputError, StreamlevError
from streamlev.media.video.codecs import Container
from streamlev.media.video.mux import audit
from streamlev.media.video.mux.relay import Relay
from streamlev.media.video.mux.selection import Selection
from streamlev.media.video.mux.sound_tracks import SoundPlan
from streamlev.media.video.mux.tags import TimeSpan, describe, is_cover
from streamlev.media.video.properties import VideoProperties
from streamlev.media.video.read.clock import format_time
from streamlev.media.video.read.reader import VideoReader
from streamlev.media.video.read.source import Input, Source
from streamlev.media.video.sound.decode import SoundSurvey

# A sound track's length may differ by its encoder's priming and padding, and by this many seconds.
_PADDING_SAMPLES, _SOUND_TOLERANCE = 2048, 0.05
# Reordered frames, and a subtitle's rounded start, move a stream's last packet by less than this.
_LAST_PACKET_TOLERANCE = 0.5


class ReadBack:
    """An output that has been muxed. `times` are when its frames should be shown, in seconds.

    The constructor raises if the video cannot be decoded, or has lost frames.
    """

    def __init__(self, path: Path, container: Container, times: Sequence[Fraction]) -> None:
        self._container, self._wanted_times = container, times
        try:
            self._output = replace(Source.find(path), closes_jumps=False)
            with VideoReader(self._output) as reader:
                self._picture = VideoProperties.of(reader.input.stream, reader.first_frame)
                self._times = reader.packet_times()
        except InputError as error:
            raise StreamlevError(f"the output cannot be read back ({error}); try .mkv") from None
        if len(self._times) != len(times):
            raise StreamlevError(
                f"{container.label} kept {len(self._times)} of {len(times)} frames; try .mkv"
            )
        # Some muxers start everything a little late, so other streams are judged against the video.
        self._delay = self._times[0] - times[0]

    def sound_faults(self, plans: Mapping[int, SoundPlan]) -> dict[int, str]:
        """Decode the sound, and say how each track is worse than planned. By the source's index."""
        if not (plans := {index: plan for index, plan in plans.items() if plan.route}):
            return {}
        with self._output.open() as opened:
            everything = Selection(TimeSpan(zero=self._delay), is_damaged=True)
            surveys = list(everything.survey_sound(opened).values())
        if len(surveys) != len(plans):
            # MP4 leaves out a track with no packets, and M2TS gives TrueHD an empty AC-3 twin.
            plans = {index: plan for index, plan in plans.items() if plan.survey.setups}
            surveys = [survey for survey in surveys if survey.setups]
        found = dict(zip(plans, surveys, strict=False))
        faults = {n: _sound_fault(plan, found.get(n, SoundSurvey())) for n, plan in plans.items()}
        return {index: fault for index, fault in faults.items() if fault}

    def losses(
        self, picture: VideoProperties, source: Input, span: TimeSpan, relays: Mapping[int, Relay]
    ) -> list[str]:
        """A warning for each thing but sound that the file should have, and does not."""
        container, kept = self._container, {source.stream.index, *relays}
        last_times = {
            source.container.streams[index]: relay.last_time
            for index, relay in relays.items()
            if relay.last_time is not None
        }
        with self._output.open() as output:
            return [
                *audit.picture_losses(picture, self._picture, container),
                *audit.label_losses(source, output, kept, span, container),
                *audit.timing_losses(self._wanted_times, self._times, container),
                *self._early_ends(output, last_times),
            ]

    def _early_ends(self, output: Input, last_times: Mapping[Stream, float]) -> Iterator[str]:
        """Name the subtitle, data and further video streams whose last packet is missing."""
        streams = [each for each in last_times if each.type != "audio" and not is_cover(each)]
        ends = _last_packet_times(output) if streams else {}
        # A muxer may add or reorder streams, so those of one type are paired by how late they end.
        for stream in sorted(streams, key=last_times.__getitem__, reverse=True):
            rivals = [each for each in ends if each.type == stream.type]
            end = ends.pop(max(rivals, key=ends.__getitem__)) if rivals else -math.inf
            if end - self._delay < last_times[stream] - _LAST_PACKET_TOLERANCE:
                yield (
                    f"{self._container.label} does not keep {describe(stream)} to its end at"
                    f" {format_time(last_times[stream])}"
                )


def _last_packet_times(output: Input) -> dict[Stream, float]:
    """For each stream but the main video. A stream with no timestamps cannot end early."""
    ends: dict[Stream, float] = {}
    for packet in output.packets():
        if packet.stream is not output.stream:
            stamp = packet.dts if packet.pts is None else packet.pts
            time = math.inf if stamp is None else stamp * float(packet.time_base)
            ends[packet.stream] = max(ends.get(packet.stream, time), time)
    return ends


def _sound_fault(plan: SoundPlan, found: SoundSurvey) -> str | None:
    wanted = plan.survey
    if not wanted.setups:
        return None
    slack = _SOUND_TOLERANCE + _PADDING_SAMPLES / min(setup.rate for setup in wanted.setups)
    # A conversion cuts the source's overlaps, and its warning says so.
    seconds = min(wanted.seconds, wanted.end - max(wanted.start, 0))
    if found.seconds < seconds - slack:
        return f"only {found.seconds:.2f} s of its {seconds:.2f} s can be decoded"
    if not found.setups:
        return None
    if abs(found.end - wanted.end) > slack:
        return f"it ends at {format_time(found.end)}, not at {format_time(wanted.end)}"
    if plan.form is None:
        layouts = [setup.speakers for setup in wanted.setups]
    elif plan.form.keeps_positions:
        layouts = [plan.form.layout]
    else:
        layouts = [plan.form.layout._replace(positions=())]
    for layout in layouts:
        if not any(layout.is_played_as(setup.speakers) for setup in found.setups):
            return f"its channel layout is {found.speakers.name}, not {layout.name}"
    return None
