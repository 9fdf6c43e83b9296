"""A stack's noise: its variance by brightness, and how that is shared among frequencies."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array, Readable, Shape
from streamlev.denoising.noise.blocks import Blocks
from streamlev.denoising.noise.estimate import estimate
from streamlev.denoising.noise.sample import sample_slabs
from streamlev.morphology.support.checks import leveled_axes, sample_type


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

    def deviation_at(self, levels: ArrayLike) -> Array:
        """The noise's standard deviation at each brightness."""
        return np.asarray(np.interp(np.asarray(levels, float), self.levels, self.variances) ** 0.5)

    def as_dict(self) -> dict[str, Any]:
        """A short form for JSON. Each spectrum runs from low frequencies to high."""
        plane = np.array(self.plane_spectrum)
        spectra = {"z": self.depth_spectrum, "y": plane.mean(axis=1), "x": plane.mean(axis=0)}
        return {
            "deviation": self.deviation,
            "slope": self.slope,
            "levels": [_rounded(level, 6) for level in self.levels],
            "deviations": [_rounded(math.sqrt(variance), 3) for variance in self.variances],
            "spectrum": {
                name: [round(float(power), 2) for power in powers]
                for name, powers in spectra.items()
                if len(powers) > 1
            },
        }


@dataclass(frozen=True)
class StackNoise:
    """One `NoiseModel` for each channel of a stack."""

    models: tuple[NoiseModel, ...]
    """In C order, where there are several channel axes."""
    shape: Shape
    """The stack's size along its channel axes, and 1 along the others."""

    @property
    def slopes(self) -> Array:
        """Each channel's slope, in an array that broadcasts against the stack."""
        return np.reshape([model.slope for model in self.models], self.shape)

    def at(self, voxel: Sequence[int]) -> NoiseModel:
        """The model of the channel that holds `voxel`, which has an index for every axis."""
        return self.models[int(np.ravel_multi_index(tuple(voxel), self.shape, mode="clip"))]


def measure_noise(
    data: Readable | Array,
    axes: Sequence[int] | None,
    *,
    channel_axes: Sequence[int] = (),
    missing: Callable[[Array], Array] | None = None,
) -> StackNoise:
    """Measure each channel's noise on about two million voxels, chosen from the shape alone.

    Args:
        data: The stack. A bool one counts as clean.
        axes: The one to three axes that are leveled; None for all.
        channel_axes: Each index along these gets a model of its own. Other axes that are not
            leveled, such as time, share one.
        missing: Gives the mask of the voxels of a block that hold no sample. These are left out,
            and so are NaN and infinities.
    """
    ndim, dtype = len(data.shape), sample_type(data.dtype, "the stack")
    leveled = leveled_axes(ndim, axes)
    channels = {axis % ndim for axis in channel_axes} - set(leveled)
    shape = tuple(size if axis in channels else 1 for axis, size in enumerate(data.shape))
    if dtype.kind == "b" or 0 in data.shape:
        return StackNoise((NoiseModel(),) * math.prod(shape), shape)
    models = []
    for index in np.ndindex(shape):
        slabs = sample_slabs(data, leveled, {axis: index[axis] for axis in channels})
        models.append(_model(Blocks.of(slabs, missing), whole_numbers=dtype.kind != "f"))
    return StackNoise(tuple(models), shape)


def _model(blocks: Blocks, *, whole_numbers: bool) -> NoiseModel:
    if (found := estimate(blocks)) is None:
        return NoiseModel()
    deviation = _rounded(math.sqrt(found.mean_variance), 3)
    return NoiseModel(
        deviation,
        float(math.floor(2 * deviation)) if whole_numbers else 2 * deviation,
        tuple(found.levels.tolist()),
        tuple(found.variances.tolist()),
        tuple(map(tuple, found.plane_spectrum.tolist())),
        tuple(found.depth_spectrum.tolist()),
        found.depth,
    )


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")
