"""What `--audio` asks for."""

from typing import NamedTuple, Self

from streamlev.errors import InputError
from streamlev.media.video.codecs import Container
from streamlev.settings.encoding import AUDIO_ENCODERS

# These containers leave it to their muxer what they hold, which would tell only after the work.
_CODECS_OF = {"webm": ("opus",), "avi": ("aac", "ac3"), "3gp": ("aac",), "mov": ("aac", "ac3")}


class SoundWish(NamedTuple):
    is_dropped: bool = False
    encoder: str | None = None
    """FFmpeg's name for it. Without one, the sound is copied wherever it can be."""
    bit_rate: int | None = None

    @classmethod
    def of(cls, audio: str | None, container: Container) -> Self:
        """Refuses a codec that the container cannot hold."""
        name, _, rate = (audio or "copy").partition(":")
        if name not in AUDIO_ENCODERS:
            return cls(is_dropped=name == "none")
        held = [
            each
            for each in _CODECS_OF.get(container.muxer, AUDIO_ENCODERS)
            if container.may_hold(each)
        ]
        if name not in held:
            choice = f"choose {' or '.join(held)}" if held else "leave out --audio"
            raise InputError(f"{container.label} cannot hold {name} sound; {choice}, or write .mkv")
        return cls(False, AUDIO_ENCODERS[name], 1000 * int(rate[:-1]) if rate else None)
