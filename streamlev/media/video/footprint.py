"""How much memory the codecs hold, and making the encoder fit in less."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from streamlev.media.video.encoder import Settings
from streamlev.media.video.picture import CAPTIONS, Picture
from streamlev.media.video.planes import has_alpha

# The decoder's references, and frames on their way in and out.
_FRAMES_IN_TRANSIT = 12
# However many cores there are, more threads than fit in this many frames gain little.
_MOST_FRAMES = 190


class _Gear(NamedTuple):
    """Encoder options, with the peak memory measured for them at 1080p, in raw frames."""

    frames: int
    frames_per_thread: int
    options: Mapping[str, str] = {}


# From the encoder's own defaults to the most frugal, which compresses less well.
_GEARS = {
    "x264": (
        _Gear(130, 7),
        _Gear(62, 7, {"rc-lookahead": "10"}),
        _Gear(30, 7, {"rc-lookahead": "0", "bf": "0"}),
    ),
    "x265": (_Gear(135, 3), _Gear(78, 3, {"x265-params": "rc-lookahead=5:bframes=2"})),
    "av1": (_Gear(110, 16), _Gear(48, 16, {"svtav1-params": "lookahead=0:hierarchical-levels=2"})),
    "vp9": (_Gear(95, 1), _Gear(58, 1, {"lag-in-frames": "0"})),
    "ffv1": (_Gear(26, 0),),
    "prores": (_Gear(2, 2),),
    "gif": (_Gear(8, 0),),
    "y4m": (_Gear(0, 0),),
}


def fit_encoder(settings: Settings, room: int, cores: int) -> tuple[Settings, int]:
    """The best settings that fit in `room` bytes, or else the smallest; and the bytes they take."""
    frame_bytes = settings.layout.frame_bytes
    frames = min(room // frame_bytes - _FRAMES_IN_TRANSIT, _MOST_FRAMES)
    gears = _GEARS[settings.codec.name]
    gear = next((gear for gear in gears if gear.frames <= frames), gears[-1])
    # x264's threads wait on each other, so it wants more of them than there are cores.
    wanted = cores * 3 // 2 if settings.codec.name == "x264" else cores
    spare = (frames - gear.frames) // gear.frames_per_thread if gear.frames_per_thread else wanted
    threads = max(min(wanted, 1 + spare), 1)
    held = _FRAMES_IN_TRANSIT + gear.frames + gear.frames_per_thread * (threads - 1)
    return replace(settings, threads=threads, economies=gear.options), held * frame_bytes


def bytes_set_aside(source: Picture, settings: Settings) -> int:
    """What one frame holds on to while it is being leveled: its alpha, or all for its captions."""
    layout = settings.layout
    if CAPTIONS in source.extras and settings.codec.has_captions:
        return layout.frame_bytes
    plane_bytes = layout.width * layout.height * (1 if layout.depth == 8 else 2)
    return plane_bytes * has_alpha(layout.pixel_format)
