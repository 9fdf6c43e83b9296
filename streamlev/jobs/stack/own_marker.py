"""Checking a user's own marker against the stack, before any work."""

import numpy as np

from streamlev.arrays import Box, Readable
from streamlev.denoising.audit.scale import Units, fit_units
from streamlev.denoising.audit.scores import Scorer, sample_of
from streamlev.engine.memory import computing_bytes
from streamlev.errors import InputError

_MIDDLE_OF_PLANE, _MIDDLE_OF_VOLUME = (1, 512, 512), (32, 192, 192)
_MOST_GAIN_ERROR = 0.2
"""Less than this, with an offset of less than a deviation, is left for the audit to mend."""


def middle_of(scorer: Scorer, channel: int) -> Box:
    """One volume of a channel, around the stack's centre, so that a flip maps it onto itself."""
    sides = scorer.on_axes(_MIDDLE_OF_VOLUME if scorer.size[0] > 1 else _MIDDLE_OF_PLANE, 1)
    index, box = np.unravel_index(channel, scorer.channels), []
    for axis, (size, side) in enumerate(zip(scorer.shape, sides, strict=True)):
        start = int(index[axis]) if scorer.channels[axis] > 1 else max(size - side, 0) // 2
        box.append(slice(start, size - start if axis in scorer.order else start + 1))
    return tuple(box)


def require_same_units(raw: Readable, marker: Readable, scorer: Scorer, name: str) -> None:
    axes, channels = tuple(sorted(scorer.order)), scorer.channels
    for channel, index in enumerate(np.ndindex(channels)):
        if not (yardstick := scorer.yardsticks[channel]):
            continue
        if computing_bytes(marker):  # A wide sample would run the user's function on many tiles.
            wanted, given = (scorer.as_volume(a[middle_of(scorer, channel)]) for a in (raw, marker))
        else:
            wanted, given = (sample_of(a, axes, channels, index) for a in (raw, marker))
        units = fit_units(wanted, given, deviation := yardstick.model.deviation)
        if computing_bytes(marker) and not np.ptp(given):  # Rounding has flattened it.
            units = Units(1, float(np.nanmedian(wanted - given.astype(float))))
        level = float(np.median(given[np.isfinite(given)])) if np.isfinite(given).any() else 0
        shift = (units.gain - 1) * level + units.offset
        if abs(units.gain - 1) > _MOST_GAIN_ERROR or abs(shift) > deviation:
            raise InputError(
                f"{name} is on another scale than the input ({units}); convert it to the input's"
                " units first"
            )
