"""The noise model: what is measured in a stack or a video frame, and what the filters are told."""

import json
import math
import reprlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, astuple, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array, Shape
from streamlev.denoising.noise.robust import significant
from streamlev.denoising.noise.spikes import Spikes
from streamlev.denoising.noise.stripes import Stripes
from streamlev.errors import InputError
from streamlev.kernels.denoise.blocks import BLOCK

_JSON_VERSION = 2


@dataclass(frozen=True)
class Faults:
    """What a channel has besides noise. These numbers alone decide how it is repaired."""

    spikes: Spikes | None = None
    stripes: Stripes | None = None

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        spikes, stripes = stored.get("spikes"), stored.get("stripes")
        return cls(spikes and Spikes(*map(float, spikes)), stripes and Stripes.from_json(stripes))

    def as_json(self) -> dict[str, Any]:
        """As short as it can be, since an MRC header has little room for it."""
        found = {
            "spikes": self.spikes and list(astuple(self.spikes)),
            "stripes": self.stripes and json.loads(json.dumps(asdict(self.stripes))),
        }
        return {name: value for name, value in found.items() if value}


@dataclass(frozen=True)
class NoiseModel:
    """The noise of one channel, in the data's units. The default is that of clean data."""

    deviation: float = 0.0
    """The root mean square of the noise, over the parts of the sample that are not blank."""
    slope: float = 0.0
    """The slope that the `denoise` preset levels at: twice `deviation`, rounded down."""
    levels: tuple[float, ...] = (0.0,)
    """Brightnesses, in rising order."""
    variances: tuple[float, ...] = (0.0,)
    """The variance at each of `levels`. It is linear between them, and constant beyond."""
    plane_spectrum: tuple[tuple[float, ...], ...] = ((1.0,),)
    """The relative power of each (y, x) frequency of a block's DCT. White noise has 1 in each."""
    depth_spectrum: tuple[float, ...] = (1.0,)
    """The same along Z."""
    depth: int = 1
    """How many slices are alike enough in their signal to be filtered together."""
    band: Shape = (BLOCK, BLOCK, BLOCK)
    """How many eighths of the (z, y, x) frequencies the noise has. Interpolation takes the top."""
    by_place: tuple[float, ...] = ()
    """The least and the greatest factor on the variances, if they vary with place or time."""
    faults: Faults = Faults()
    skew: float = 0.0
    """Of the noise, where that is nearly all there is. Sparse photons have a large one."""
    leaves_grain: bool = False
    """Whether something looks like noise, but is too coarse to be told from texture."""
    rounding_loss: float = 0.0
    """The share of the signal by which rounding the result to whole numbers moves its mean."""

    def deviation_at(self, levels: ArrayLike) -> Array:
        """The noise's standard deviation at each brightness."""
        return np.sqrt(self.variance_at(levels))

    def variance_at(self, levels: ArrayLike) -> Array:
        return linear(np.asarray(levels, float), np.array(self.levels), np.array(self.variances))

    def as_dict(self) -> dict[str, Any]:
        """A short form for JSON. Each spectrum runs from low frequencies to high."""
        plane = np.array(self.plane_spectrum)
        spectra = {"z": self.depth_spectrum, "y": plane.mean(axis=1), "x": plane.mean(axis=0)}
        return {
            "deviation": self.deviation,
            "slope": self.slope,
            "levels": [significant(level, 6) for level in self.levels],
            "deviations": [significant(math.sqrt(variance), 3) for variance in self.variances],
            "spectrum": {
                name: [round(float(power), 2) for power in powers]
                for name, powers in spectra.items()
                if len(powers) > 1
            },
            **({"by_place": [significant(x, 2) for x in self.by_place]} if self.by_place else {}),
            **self.faults.as_json(),
        }


@dataclass(frozen=True, repr=False)
class Noise:
    """The noise of a stack, as `measure_noise` finds it and `denoise` takes it.

    Args:
        models: For each channel: the variance by brightness, and the spectrum. Their fields may
            change between releases.
        shape: The stack's size along its channel axes, and 1 along the others.
    """

    models: tuple[NoiseModel, ...]
    shape: Shape

    @property
    def deviations(self) -> tuple[float, ...]:
        """The standard deviation in each channel, in the data's units."""
        return tuple(model.deviation for model in self.models)

    @property
    def slopes(self) -> tuple[float, ...]:
        """The slope at which `denoise` levels each channel."""
        return tuple(model.slope for model in self.models)

    def __repr__(self) -> str:
        return f"Noise(deviations={self.deviations}, slopes={self.slopes})"

    def to_json(self) -> str:
        """The whole model as text, which `denoise` takes in its place."""
        models = [vars(model) | {"faults": model.faults.as_json()} for model in self.models]
        return json.dumps({"version": _JSON_VERSION, "models": models, "shape": self.shape})


def noise_from_json(text: str) -> Noise:
    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    def model(fields: dict[str, Any]) -> NoiseModel:
        """Version 1 lacks the fields from `band` on. Their defaults are what it meant."""
        faults = Faults.from_json(fields.pop("faults", {}))
        return NoiseModel(**{name: frozen(value) for name, value in fields.items()}, faults=faults)

    with suppress(ValueError, LookupError, TypeError, AttributeError):
        if (stored := json.loads(text))["version"] in (1, _JSON_VERSION):
            return Noise(tuple(map(model, stored["models"])), tuple(stored["shape"]))
    raise InputError(
        f"noise must be what measure_noise returns, or its JSON, not {reprlib.repr(text)}"
    )


def model_at(noise: Noise, voxel: Sequence[int]) -> NoiseModel:
    """The model of the channel that holds `voxel`, which has an index for every axis."""
    return noise.models[int(np.ravel_multi_index(tuple(voxel), noise.shape, mode="clip"))]


def linear(levels: Array, knots: Array, values: Array) -> Array:
    """Like `np.interp`, whose multiply and add are fused on some processors."""
    result = np.full(levels.shape, values[0])
    for start, width, rise in zip(knots[:-1], np.diff(knots), np.diff(values), strict=True):
        result += np.clip((levels - start) / width, 0, 1) * rise
    return result
