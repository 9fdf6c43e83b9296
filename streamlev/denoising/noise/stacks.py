"""Measuring a stack's noise, by telling it from signal in the DCT of small blocks.

Signal lies mostly in low frequencies and in some of the blocks, and noise in all of both. So the
variance is read from high frequencies, and the spectrum from the flattest blocks.

Only elementwise arithmetic, sums and stable sorts are used, which round identically on every
processor. BLAS and NumPy's transcendental functions do not. The one exception, the FFT that finds a
ripple, has its result rounded.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamlev.arrays import Array, Readable, whole
from streamlev.denoising.noise.band import band_of
from streamlev.denoising.noise.blocks import LARGEST, Blocks
from streamlev.denoising.noise.fit import NoiseFit, fit_noise
from streamlev.denoising.noise.model import Faults, Noise, NoiseModel
from streamlev.denoising.noise.place import with_place
from streamlev.denoising.noise.robust import significant
from streamlev.denoising.noise.sample import sample_slabs, volume_axes
from streamlev.denoising.noise.soft import fit_soft_noise, leaves_grain
from streamlev.denoising.noise.spectrum import best_depth
from streamlev.denoising.noise.spikes import rough_spikes, spikes_in_noise, without_spikes
from streamlev.denoising.noise.stripes import measure_stripes
from streamlev.kernels.denoise.blocks import BLOCK
from streamlev.morphology.support.checks import leveled_axes, sample_type

_FEWEST_VOXELS = 64


def measure_stack(
    data: Readable | Array, axes: Sequence[int] | None, channel_axes: Sequence[int] = ()
) -> Noise:
    """Measure each channel's noise on about two million voxels, chosen from the shape alone.

    `axes` are the one to three that are leveled. Each index along `channel_axes` gets a model of
    its own; other axes that are not leveled, such as time, share one. NaN and infinities are left
    out, and bool data count as clean.
    """
    ndim, dtype = len(data.shape), sample_type(data.dtype, "the stack")
    leveled = leveled_axes(ndim, axes)
    channels = {axis % ndim for axis in channel_axes} - set(leveled)
    shape = tuple(size if axis in channels else 1 for axis, size in enumerate(data.shape))
    if dtype.kind == "b" or 0 in data.shape:
        return Noise((NoiseModel(),) * math.prod(shape), shape)
    models, area = [], math.prod(data.shape[a] for a in volume_axes(data.shape, leveled)[-2:])
    for index in np.ndindex(shape):
        slabs = sample_slabs(data, leveled, {axis: index[axis] for axis in channels})
        models.append(_model(np.array(list(slabs)), area, is_integer=dtype.kind != "f"))
    return Noise(tuple(models), shape)


def _model(sample: Array, area: int, *, is_integer: bool) -> NoiseModel:
    """Spikes and stripes are taken out of the sample first, or they would pass for noise.

    `sample` holds (z, y, x) slabs, and `area` is that of a whole plane.
    """
    rough = rough_spikes(planes := sample.reshape(-1, *sample.shape[2:]))
    slabs = without_spikes(planes, rough).reshape(sample.shape) if rough else sample
    if stripes := measure_stripes(slabs, is_mosaic=planes[0].size < area):
        slabs = np.array([stripes.removed_from_sample(slab) for slab in slabs])
    blocks = Blocks.of(slabs)
    size = math.prod(blocks.shape)
    if size < 4 or len(blocks) * size < _FEWEST_VOXELS:
        return NoiseModel()
    darkest = float(np.fmin.reduce(sample, axis=None))
    band = band_of(blocks)
    fit = _best_fit(blocks, fit_soft_noise(slabs, blocks, band, darkest, is_integer=is_integer))
    model = _as_model(fit, is_integer=is_integer) if fit else NoiseModel()
    model = replace(model, leaves_grain=band != blocks.shape and leaves_grain(slabs, fit))
    if not model.deviation:
        return model
    # In a picture with next to no noise, a pixel must also be plain to see to be a spike.
    visible = float(np.ptp(np.quantile(blocks.levels, [0.1, 0.9]))) / 8
    variances = np.array(model.variances) * max(model.by_place, default=1)
    levels = np.array(model.levels)
    spikes = rough and spikes_in_noise(levels, variances, max(rough.height, visible))
    return replace(
        model,
        faults=Faults(spikes and spikes.above_details(planes), stripes),
        skew=_skew(slabs) if model.deviation**2 > 0.7 * blocks.variance else 0.0,
        rounding_loss=_rounding_loss(blocks.levels, sample, darkest) if is_integer else 0.0,
    )


def _best_fit(blocks: Blocks, soft: NoiseFit | None) -> NoiseFit | None:
    """Where the top frequencies tell of nearly all the noise, they are the safer guide."""
    if soft and min(np.divide(soft.band, blocks.shape)) <= 0.5:
        return soft
    full = fit_noise(blocks, blocks.shape)
    if not full or (soft and soft.variance >= 1.3 * full.variance):
        return soft
    return with_place(full)


def _as_model(fit: NoiseFit, *, is_integer: bool) -> NoiseModel:
    deviation, shape = significant(math.sqrt(fit.variance), 3), fit.blocks.shape
    inside = whole((shape[0], *fit.band[1:]))
    return NoiseModel(
        deviation,
        float(math.floor(2 * deviation)) if is_integer else 2 * deviation,
        tuple(fit.levels.tolist()),
        tuple(fit.variances.tolist()),
        tuple(map(tuple, (fit.plane / fit.plane.mean()).tolist())),
        tuple(fit.along_z.tolist()),
        best_depth(fit.power[inside], fit.spectrum[inside]),
        tuple(count * BLOCK // size for count, size in zip(fit.band, shape, strict=True)),
        fit.by_place,
    )


def _rounding_loss(levels: Array, sample: Array, darkest: float) -> float:
    """The means of blocks stand in for the denoised values."""
    shift = (levels - np.rint(levels)).mean()
    if abs(shift) < 1 / math.sqrt(len(levels)):  # Chance.
        return 0.0
    # Where many voxels have the least value, that is the detector's offset, and not light.
    is_offset = np.count_nonzero(sample == darkest) > 0.1 * sample.size
    return significant(shift / np.abs(levels - darkest * is_offset).mean(), 2)


def _skew(slabs: Array) -> float:
    values = slabs.ravel()[::7].astype(float)
    values = values[np.abs(values) < LARGEST]
    values = (values - values.mean()) / (values.std() or 1)
    return round(float((values * values * values).mean()), 1)
