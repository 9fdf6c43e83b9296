"""A stack's noise, measured in one way for leveling it and for verifying the result."""

from typing import Any

import numpy as np

from streamlev.arrays import Array
from streamlev.denoising.noise.model import StackNoise, measure_noise
from streamlev.jobs.stack.masks import reference_of
from streamlev.media.stack import Stack


def noise_of(stack: Stack, axes: tuple[int, ...]) -> StackNoise:
    """A model for each channel and colour sample. Time points and positions share theirs."""
    channels = [axis for axis, letter in enumerate(stack.axes) if letter in "CS"]
    return measure_noise(reference_of(stack), axes, channel_axes=channels)


def slopes_of(noise: StackNoise, stack: Stack) -> Array:
    """Each channel's slope. Masked integers are measured as floats, but step in whole levels."""
    return noise.slopes if stack.array.dtype.kind == "f" else np.floor(noise.slopes)


def describe_noise(noise: StackNoise, slopes: float | Array) -> list[dict[str, Any]]:
    """Each channel's noise as JSON, with the slope that it is leveled at."""
    used = np.broadcast_to(slopes, noise.shape).ravel().tolist()
    return [m.as_dict() | {"slope": slope} for m, slope in zip(noise.models, used, strict=True)]
