"""Choosing a preset and a CRF by trial encodes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from streamlev.jobs.video.strength import Candidate
from streamlev.jobs.video.trials import Trials
from streamlev.metrics.curves import bd_rate
from streamlev.metrics.trial import CODEC_TRAITS, curve
from streamlev.settings.recipe import Recipe

_UNFILTERED = "none"
# The fastest preset comes first, and wins a tie.
_FILTERS = ("fast", "clean", "strong", "denoise")
# Footage that was compressed before can want far more strength than its noise shows.
_STRONGER, _BOOST = "denoise, stronger", 2
_LOWEST_CRF = 1
_MOST_ROUNDS = 6


def candidates(recipe: Recipe) -> dict[str, Candidate]:
    """What `--preset auto` tries. The user's other settings apply to each filter."""
    found = {_UNFILTERED: Candidate(Recipe(preset=_UNFILTERED, segment=recipe.segment))}
    can_denoise = recipe.marker in (None, "motion") and recipe.sigma is None
    for name in _FILTERS if can_denoise else _FILTERS[:-1]:
        found[name] = Candidate(replace(recipe, preset=name))
    if can_denoise and recipe.strength is None:
        found[_STRONGER] = Candidate(found["denoise"].recipe, _BOOST)
    return found


def smallest_at_equal_psnr(
    trials: Trials, recipes: Mapping[str, Candidate], crfs: Sequence[float]
) -> tuple[str, dict[str, Any]]:
    """The best of `recipes`, and the BD-rate of each against no filter."""
    scores = iter(trials.score([*product(recipes.values(), crfs)]))
    curves = {name: curve({crf: next(scores) for crf in crfs}, "psnr") for name in recipes}
    # A video that encodes without loss has no curve, and needs no filter.
    changes = {name: bd_rate(curves[_UNFILTERED], curves[name]) for name in recipes}
    best = min(changes, key=lambda name: changes[name] or 0)
    return best, {
        name: {"bd_rate": change and round(change, 2)} for name, change in changes.items()
    }


@dataclass(frozen=True)
class CrfResult:
    """A CRF, with the mean VMAF and the samples' bytes that it gives."""

    crf: float
    vmaf: float
    size: float


def highest_crf(trials: Trials, recipe: Candidate, target: float, guess: float) -> CrfResult:
    """The highest CRF whose mean VMAF reaches `target`, or the lowest CRF if none does.

    Each round tries a CRF on either side of the guess. The next guess is on the line through the
    two results nearest the target.
    """
    traits, highest = CODEC_TRAITS[trials.codec.name], trials.codec.max_crf
    assert highest
    half = traits.crf_step // 2
    tried: dict[float, CrfResult] = {}
    for _ in range(_MOST_ROUNDS):
        middle = min(max(round(guess), _LOWEST_CRF + half), highest - half)
        crfs: list[float] = [crf for crf in (middle - half, middle + half) if crf not in tried]
        for crf, score in zip(crfs, trials.score([(recipe, crf) for crf in crfs]), strict=True):
            tried[crf] = CrfResult(crf, score.mean_vmaf, score.size)
        low, high = _nearest([tried[crf] for crf in sorted(tried)], target)
        guess = min(max(_crossing(low, high, target), _LOWEST_CRF), highest)
        is_near = (
            high.crf - low.crf <= 2 * half and low.crf - half / 2 <= guess <= high.crf + half / 2
        )
        if is_near and (_LOWEST_CRF < guess < highest or guess in tried):
            break
    crf = round(math.floor(round(guess / traits.finest_crf, 6)) * traits.finest_crf, 1)
    return tried.get(crf) or _between(low, high, crf)


def _nearest(points: Sequence[CrfResult], target: float) -> tuple[CrfResult, CrfResult]:
    """The neighbours on either side of `target`, or the two at the end that it lies beyond."""
    last_passing = max((n for n, point in enumerate(points) if point.vmaf >= target), default=0)
    first = min(last_passing, len(points) - 2)
    return points[first], points[first + 1]


def _loss(vmaf: float) -> float:
    """VMAF flattens out toward 100. On this scale it is nearly linear in the CRF."""
    return math.log(101 - vmaf)


def _crossing(low: CrfResult, high: CrfResult, target: float) -> float:
    if (rise := _loss(high.vmaf) - _loss(low.vmaf)) <= 0:
        return math.inf if high.vmaf >= target else -math.inf
    return low.crf + (high.crf - low.crf) * (_loss(target) - _loss(low.vmaf)) / rise


def _between(low: CrfResult, high: CrfResult, crf: float) -> CrfResult:
    share = (crf - low.crf) / (high.crf - low.crf)
    loss = _loss(low.vmaf) + share * (_loss(high.vmaf) - _loss(low.vmaf))
    return CrfResult(crf, 101 - math.exp(loss), low.size * (high.size / low.size) ** share)
