"""From the leveled samples of a stack to figures and a verdict for each channel."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from streamlev.arrays import Array
from streamlev.denoising.noise.model import NoiseModel
from streamlev.jobs.compare.stack_samples import LeveledBlock
from streamlev.metrics.fidelity import fidelity
from streamlev.report.preview import is_measured, value_range
from streamlev.report.stack_page import Cut

WORTH_IT, NOT_WORTH_IT, CHECK = "worth it", "not worth it", "check the detail"

# Removing this many times the noise's standard deviation takes signal too.
_TOO_MUCH = 1.2
# The share of the removed power that survives a blur of this sigma is 0.04 for white noise, and
# about twice that for a CT's. Much more is signal.
_COARSE_SIGMA, _MOST_COARSE_SHARE = 1.5, 0.14
# Correlated noise cannot be told from fine texture, which matters above this share of the range.
_MOST_CORRELATION, _VISIBLE = 0.35, 0.03
# A change is not worth a run if it is under this share of the image's range or of its noise.
_LEAST_OF_RANGE, _LEAST_OF_NOISE = 0.002, 0.3
_LEAST_GAIN_DB = 0.5
_BINS, _FEWEST_IN_BIN = 12, 100
# A constant patch of this side is padding or saturation, and says nothing about noise.
_BLANK_SIDE = 7


def channel_findings(
    cuts: Sequence[Cut], blocks: Sequence[LeveledBlock], noise: NoiseModel, axes: Sequence[int]
) -> dict[str, Any]:
    """The summary's figures for one channel. Scores use `blocks`, and the others use `cuts`."""
    usable = [_usable(cut) for cut in cuts]
    before = np.hstack([cut.before[mask] for cut, mask in zip(cuts, usable, strict=True)])
    after = np.hstack([cut.after[mask] for cut, mask in zip(cuts, usable, strict=True)])
    removed, expected = before - after, noise.deviation_at(after)
    low, high = value_range(after)
    figures = {
        "noise": _rms(expected),
        "removed": _rms(removed),
        "mean_shift": float(-removed.sum() / (removed.size or 1)),
        "range": high - low,
        **_structure(cuts, usable),
    }
    found: dict[str, Any] = {name: _significant(value) for name, value in figures.items()}
    found["by_brightness"] = _by_brightness(after, expected, removed)
    if truths := [_with_nan(block.truth) for block in blocks if block.truth is not None]:
        source = fidelity([block.before for block in blocks], truths, axes)
        result = fidelity([block.after for block in blocks], truths, axes)
        for name, pair in zip(source._fields, zip(source, result, strict=True), strict=True):
            scores = (round(score, 4) if math.isfinite(score) else None for score in pair)
            found[name] = dict(zip(("source", "result"), scores, strict=True))
    verdict, reason = judge_channel(found)
    return {"verdict": verdict, "reason": reason, **found}


def judge_channel(figures: Mapping[str, Any]) -> tuple[str, str]:
    """A verdict and its reason: by the truth if there is one, or else by what was removed."""
    noise, removed = figures["noise"], figures["removed"]
    source, result = (figures.get("psnr", {}).get(name) for name in ("source", "result"))
    if result is not None:
        if source is None:  # Its PSNR is infinite.
            return CHECK, "The source already equals the truth, so what is removed is detail."
        gain = result - source
        if gain < 0:
            return CHECK, f"The result is {-gain:.1f} dB further from the truth than the source."
        verdict = WORTH_IT if gain >= _LEAST_GAIN_DB else NOT_WORTH_IT
        return verdict, f"The result is {gain:.1f} dB closer to the truth than the source."
    if removed <= _LEAST_OF_RANGE * figures["range"]:
        return NOT_WORTH_IT, "The result is nearly the same as the source."
    if not noise:
        return CHECK, "No noise was found, so what is removed is detail."
    if removed > _TOO_MUCH * noise:
        return (
            CHECK,
            f"What is removed is {removed / noise:.1f} times the noise, so detail goes too.",
        )
    if figures["coarse_share"] > _MOST_COARSE_SHARE:
        return CHECK, "What is removed holds shapes several voxels wide, and not only grain."
    if figures["correlation"] > _MOST_CORRELATION and removed > _VISIBLE * figures["range"]:
        return CHECK, "What is removed is alike in neighbouring voxels, so it may be texture."
    if removed < _LEAST_OF_NOISE * noise:
        return NOT_WORTH_IT, "Most of the noise stays."
    return WORTH_IT, f"What is removed is fine grain, at {removed / noise:.0%} of the noise found."


def judge_stack(channels: Sequence[Mapping[str, Any]]) -> tuple[str, str]:
    """The verdict is `CHECK` if any channel has that one, and otherwise the best channel's."""
    ranking = (CHECK, WORTH_IT, NOT_WORTH_IT)
    chosen = min(channels, key=lambda channel: ranking.index(channel["verdict"]))
    subject = f"{chosen['name']}: " * (len(channels) > 1)
    return chosen["verdict"], subject + chosen["reason"]


def _with_nan(values: Array) -> Array:
    """NaN in place of the huge floats that mean "no data"."""
    return np.where(is_measured(values), values, np.nan) if values.dtype.kind == "f" else values


def _usable(cut: Cut) -> Array:
    """True where the source's voxel is neither missing nor in a blank patch."""
    measured = is_measured(cut.before) & is_measured(cut.after)
    values = np.where(measured, cut.before, 0)
    varies = ndimage.maximum_filter(values, _BLANK_SIDE) > ndimage.minimum_filter(
        values, _BLANK_SIDE
    )
    usable: Array = measured & varies
    return usable


def _structure(cuts: Sequence[Cut], usable: Sequence[Array]) -> dict[str, float]:
    """How unlike white noise the removed part is, judged without the noise model."""
    power = coarse = paired = 0.0
    for cut, mask in zip(cuts, usable, strict=True):
        removed = np.subtract(cut.before, cut.after, out=np.zeros(mask.shape), where=mask)
        if cut.axes == cuts[0].axes and min(mask.shape) > _BLANK_SIDE:
            power += np.square(removed).sum()
            coarse += np.square(ndimage.gaussian_filter(removed, _COARSE_SIGMA)).sum()
            paired += (removed[:, 1:] * removed[:, :-1]).sum()
    return {"coarse_share": coarse / (power or 1), "correlation": paired / (power or 1)}


def _by_brightness(levels: Array, expected: Array, removed: Array) -> list[dict[str, float]]:
    low, high = value_range(levels)
    bins = np.floor((levels - low) * (_BINS / (high - low or 1))).clip(-1, _BINS)
    return [
        {
            "level": _significant(levels[inside].mean()),
            "noise": _significant(_rms(expected[inside])),
            "removed": _significant(_rms(removed[inside])),
        }
        for inside in (bins == number for number in range(_BINS))
        if np.count_nonzero(inside) >= _FEWEST_IN_BIN
    ]


def _rms(values: Array) -> float:
    return math.sqrt(np.square(values).sum() / (values.size or 1))


def _significant(value: float) -> float:
    return float(f"{value:.6g}")
