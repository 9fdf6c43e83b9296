"""From the trial encodes of `compare` to BD-rates, estimates for the whole video, and a verdict."""

import math
import os
from dataclasses import dataclass, field
from typing import Any

from streamlev.jobs.summary import Summary
from streamlev.media.video.encode.encoder import EncoderSettings
from streamlev.media.video.planes import PlaneLayout
from streamlev.media.video.read.source import Source
from streamlev.metrics.curves import Curve, bd_rate
from streamlev.metrics.trial import METRICS, Score, curve
from streamlev.options import format_bytes
from streamlev.recipe import Recipe

# In percent. A small change to its input moves an encoder's result by a point or two either way.
_CLEAR_SAVING, _LEAST_SAVING = -3, -1
_FEWEST_FRAMES = 24


@dataclass
class Findings:
    """`scores[version][crf]` is the sum over all samples, for the plain and simplified versions."""

    settings: EncoderSettings
    cropped: PlaneLayout
    crfs: list[float]
    total_frames: int | None
    workers: int
    samples: list[dict[str, float]] = field(default_factory=list)
    simplifying_seconds: float = 0
    scores: dict[str, dict[float, Score]] = field(init=False)

    def __post_init__(self) -> None:
        self.scores = {name: dict.fromkeys(self.crfs, Score()) for name in ("plain", "simplified")}

    def note_sample(self, start: float, frames: int, seconds: float) -> None:
        self.samples.append({"start": round(start, 3), "frames": frames})
        self.simplifying_seconds += seconds

    def curves(self) -> dict[str, dict[str, Curve]]:
        """For each metric, each version's curve, in kilobits a second of the whole frame."""
        scale = float(self.settings.rate) * self._area_scale * 8 / 1000
        return {
            metric: {name: curve(scores, metric, scale) for name, scores in self.scores.items()}
            for metric in METRICS
        }

    def summary(
        self,
        recipe: Recipe,
        seconds: float,
        origin: Source,
        source: str | os.PathLike[str],
        report: str | os.PathLike[str],
    ) -> Summary:
        changes = {metric: bd_rate(*pair.values()) for metric, pair in self.curves().items()}
        verdict, reason = judge(changes["psnr"], changes["vmaf_neg"])
        # An excerpt has no size of its own to compare with.
        is_excerpt = origin.start or origin.duration
        estimate = self._estimate(None if is_excerpt else origin_bytes(origin))
        if verdict != "not worth it" and (larger := _outgrows_source(estimate)):
            verdict, reason = "not worth it", larger
        details = {
            "source": os.fspath(source),
            "report": os.fspath(report),
            "codec": self.settings.codec.name,
            "verdict": verdict,
            "reason": reason,
            "bd_rate": {metric: _rounded(change) for metric, change in changes.items()},
            "estimate": estimate,
            "frames": self.total_frames,
            "samples": self.samples,
            "sample_size": [self.cropped.width, self.cropped.height],
            "trials": {name: _trials(scores) for name, scores in self.scores.items()},
        }
        return Summary(recipe, seconds, tuple(self._warnings()), details)

    @property
    def _area_scale(self) -> float:
        full = self.settings.picture
        return full.width * full.height / (self.cropped.width * self.cropped.height)

    def _estimate(self, source_size: int | None) -> dict[str, Any] | None:
        """Size and time for the whole video at the user's CRF, and simplified at equal PSNR."""
        if self.total_frames is None:
            return None
        crf, pixels = self.crfs[1], self.total_frames * self._area_scale
        plain, simplified = (scores[crf] for scores in self.scores.values())
        scale = pixels / plain.frames
        equal = curve(self.scores["simplified"], "psnr", pixels).at(plain.psnr)
        simplified_seconds = self.simplifying_seconds + simplified.seconds / self.workers
        return {
            "crf": crf,
            "source_bytes": source_size,
            "plain_bytes": round(plain.size * scale),
            "simplified_bytes": round(simplified.size * scale),
            "equal_psnr": equal and {"crf": round(equal.crf, 1), "bytes": round(equal.size)},
            "plain_seconds": round(plain.seconds / self.workers * scale, 1),
            "simplified_seconds": round(simplified_seconds * scale, 1),
        }

    def _warnings(self) -> list[str]:
        tried = self.scores["plain"][self.crfs[0]]
        warnings = []
        if self.total_frames is None:
            warnings.append("the file's length is not known, so only its start was sampled")
        if tried.frames < _FEWEST_FRAMES:
            warnings.append(f"{tried.frames} frames are too few to say much about a longer video")
        if math.isnan(tried.vmaf):
            warnings.append("no VMAF-NEG: the picture is too small for it, or PyAV lacks libvmaf")
        return warnings


def origin_bytes(origin: Source) -> int | None:
    """The size of a source's files. A pipe has none."""
    return sum(file.stat().st_size for file in origin.files) or None


def judge(psnr: float | None, vmaf: float | None) -> tuple[str, str]:
    """A verdict on two BD-rates, and its reason."""
    if psnr is None:
        return "no figure", (
            "The two curves do not overlap enough in quality, so their sizes cannot be compared."
        )
    if psnr > _LEAST_SAVING:
        return "not worth it", "At equal quality, simplifying saves under 1% on this footage."
    if psnr > _CLEAR_SAVING:
        return "marginal", "At equal quality, the saving is small."
    if vmaf is not None and vmaf > 0:
        return "marginal", "It saves bytes by PSNR, but costs some by VMAF-NEG."
    return "worth it", f"At equal PSNR, the picture takes {-psnr:.0f}% fewer bytes on average."


def _outgrows_source(estimate: dict[str, Any] | None) -> str | None:
    """Why not to encode at all, if even the simplified video would be no smaller than the input."""
    if not estimate or not estimate["source_bytes"]:
        return None
    size = (estimate["equal_psnr"] or {}).get("bytes", estimate["simplified_bytes"])
    if size < estimate["source_bytes"]:
        return None
    return (
        f"Even simplified, it would take about {format_bytes(size)}, and the input has"
        f" {format_bytes(estimate['source_bytes'])}. Keep the input, or try a higher --crf."
    )


def _trials(scores: dict[float, Score]) -> list[dict[str, float | None]]:
    return [
        {"crf": crf, "bytes": round(score.size)}
        | {metric: _rounded(getattr(score, metric), 3) for metric in METRICS}
        for crf, score in scores.items()
    ]


def _rounded(value: float | None, digits: int = 2) -> float | None:
    """JSON has no infinity, which is the PSNR of a perfect copy, and no NaN."""
    return round(value, digits) if value is not None and math.isfinite(value) else None
