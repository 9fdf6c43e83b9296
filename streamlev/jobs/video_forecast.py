"""A guess at a video job's memory, made before the engine's libraries have loaded."""

from contextlib import suppress

from streamlev.engine.machine import machine_memory
from streamlev.errors import InputError
from streamlev.media.video.source import Source
from streamlev.resources import Resources

# A default window in memory, with its tasks, at 8-bit 4:2:0.
_BYTES_PER_PIXEL = 210
_MOST_BYTES = 450_000_000
# In less room than this, a job may shrink its tasks.
_LEAST_MACHINE = 4_000_000_000


def expected_bytes(source: str, resources: Resources) -> int:
    """About what the job will allocate here, erring low. It is 0 where that is hard to tell."""
    is_constrained = resources.memory or machine_memory() < _LEAST_MACHINE
    if is_constrained or resources.scratch or resources.scheduler:
        return 0
    # The job itself says what is wrong with a source.
    with suppress(InputError, OSError):
        if not (found := Source.find(source)).is_pipe:
            with found.open() as opened:
                decoder = opened.stream.codec_context
                return min(decoder.width * decoder.height * _BYTES_PER_PIXEL, _MOST_BYTES)
    return 0
