"""Choosing an audio encoder and a channel layout in which every channel keeps its position."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple, Self

import av

# Files disagree on whether a single pair of surround speakers is at the side or at the back.
_SIDE_TO_BACK = {"SL": "BL", "SR": "BR"}
_BACK_TO_SIDE = {back: side for side, back in _SIDE_TO_BACK.items()}
# The layout that players assume for each channel count, if the file states none.
_ASSUMED = {6: "5.1", 8: "7.1"}
# The positions that a WAVE channel mask can name, in its order.
_WAVE_ORDER = [channel.name for channel in av.AudioLayout("0x3ffff").channels]


class Speakers(NamedTuple):
    """A track's channels. `positions` are FFmpeg's names such as `FL`, or empty if unlabelled."""

    channels: int
    positions: tuple[str, ...] = ()

    @classmethod
    def of(cls, layout: av.AudioLayout | str) -> "Speakers":
        return _speakers(layout if isinstance(layout, str) else layout.name)

    @classmethod
    def union(cls, layouts: Iterable[Self]) -> "Speakers":
        """Enough channels for each of the layouts that one track goes through."""
        first, *others = distinct = list(dict.fromkeys(layouts))
        if not others:
            return first
        if not all(each.positions for each in distinct):
            return Speakers(max(each.channels for each in distinct))
        widest = max(distinct, key=lambda each: each.channels)
        positions = set(widest.positions)
        for each in distinct:
            positions.update(each.positions if each.places_in(widest) is None else ())
        ordered = sorted(positions, key=lambda name: (_wave_rank(name), name))
        return Speakers(len(ordered), tuple(ordered))

    @property
    def name(self) -> str:
        """The layout as FFmpeg writes and reads it, such as `5.1(side)` or `4 channels`."""
        if not self.positions:
            return f"{self.channels} channels"
        return av.AudioLayout("+".join(self.positions)).name

    def places_in(self, other: "Speakers") -> list[int] | None:
        """For each channel, the one of `other` at the same position, if all have one."""
        for renamed in ({}, _SIDE_TO_BACK, _BACK_TO_SIDE):
            wanted = {renamed.get(name, name): None for name in self.positions}
            if len(wanted) == self.channels and wanted.keys() <= set(other.positions):
                return [other.positions.index(name) for name in wanted]
        return None

    def is_played_as(self, found: "Speakers") -> bool:
        """Whether each channel reaches its own speaker when a player reads them as `found`."""
        if not found.positions and found.channels in _ASSUMED:
            found = Speakers.of(_ASSUMED[found.channels])
        if self.channels != found.channels:
            return False
        return not self.positions or self.places_in(found) == list(range(self.channels))


@cache
def _speakers(name: str) -> Speakers:
    layout = av.AudioLayout(name)
    if layout.nb_channels in (1, 2):
        # Editing systems label the tracks of a split mix "left" or "downmix", but they play alike.
        layout = av.AudioLayout("mono" if layout.nb_channels == 1 else "stereo")
    positions = tuple(channel.name for channel in layout.channels)
    is_labelled = len(set(positions)) == len(positions) and not any(
        name.startswith(("NONE", "UNK", "UNSD", "USR", "AMBI")) for name in positions
    )
    return Speakers(layout.nb_channels, positions if is_labelled else ())


def _wave_rank(position: str) -> int:
    return _WAVE_ORDER.index(position) if position in _WAVE_ORDER else len(_WAVE_ORDER)


@dataclass(frozen=True)
class _Mode:
    """One way to run an encoder."""

    layouts: str | None
    """The layouts that come back from a file as they went in. `None` is any."""
    options: Mapping[str, str] = field(default_factory=dict)
    filters_lfe: bool = False
    """Whether it keeps only the bass of the LFE channel."""
    keeps_positions: bool = True
    most_channels: int = 64


_MODES = {
    "aac": (
        _Mode("mono stereo 2.1 3.0 3.0(back) 4.0 quad 5.0 5.1 7.1", filters_lfe=True),
        _Mode("6.0 7.0 octagonal", keeps_positions=False),
    ),
    "ac3": (
        _Mode(
            "mono stereo 2.1 3.0 3.0(back) 4.0 quad(side) 3.1 4.1 5.0(side) 5.1(side)",
            filters_lfe=True,
        ),
    ),
    "libopus": (
        _Mode("mono stereo 3.0 quad 5.1 7.1"),
        # Without this option, FFmpeg's wrapper puts the channels of these two in the wrong order.
        _Mode("5.0 6.1", {"mapping_family": "1"}, filters_lfe=True),
    ),
    "alac": (_Mode("6.1(back) 7.1(wide)"),),
    "flac": (_Mode(None, most_channels=8),),
    "pcm_bluray": (_Mode("mono stereo 3.0 3.0(back) 4.0 quad(side) 5.0(side) 5.1(side) 7.0 7.1"),),
}
_PCM = (_Mode(None),)
# Opus with any number of channels, and no positions for them.
_UNMAPPED_OPUS = {"mapping_family": "255"}


class SoundFormat(NamedTuple):
    """How a converted track is stored."""

    encoder: str
    options: Mapping[str, str]
    layout: Speakers
    keeps_positions: bool
    """If false, the source's channels are stored apart and in order, whatever `layout` says."""
    bit_rate: int | None = None
    """By default, one that is high enough to lose nothing that can be heard."""


def sound_formats(speakers: Speakers, encoders: Sequence[str]) -> list[SoundFormat]:
    """The ways to store these channels without mixing any, best first.

    First come layouts with every position, in which any spare channel stays silent. Then come those
    with the right number of channels, none of them cut down to its bass.
    """
    placed, in_order = [], []
    for encoder in encoders:
        modes = _MODES.get(encoder, _PCM)
        offers = [(mode, layout) for mode in modes for layout in _layouts(mode, speakers)]
        for mode, layout in sorted(offers, key=lambda offer: offer[1].channels):
            if mode.keeps_positions and speakers.places_in(layout) is not None:
                placed.append(SoundFormat(encoder, mode.options, layout, True))
            elif layout.channels == speakers.channels and not (
                mode.filters_lfe and "LFE" in layout.positions
            ):
                in_order.append((mode, SoundFormat(encoder, mode.options, layout, False)))
    # Few players read AAC's unusual layouts, so any other encoder goes before them.
    in_order.sort(key=lambda offer: not offer[0].keeps_positions)
    formats = placed + [form for _, form in in_order]
    if "libopus" in encoders:
        unlabelled = Speakers(speakers.channels)
        formats.append(SoundFormat("libopus", _UNMAPPED_OPUS, unlabelled, False))
    return formats


def _layouts(mode: _Mode, speakers: Speakers) -> list[Speakers]:
    if mode.layouts is not None:
        return [Speakers.of(name) for name in mode.layouts.split()]
    if speakers.channels > mode.most_channels:
        return []
    if set(speakers.positions) <= set(_WAVE_ORDER):
        return [speakers._replace(positions=tuple(sorted(speakers.positions, key=_wave_rank)))]
    return [Speakers(speakers.channels)]
