"""From the trial encodes of `compare` to BD-rates, estimates for the whole video, and a verdict."""

import math
import os
from dataclasses import dataclass
from typing import Any

from streamlev.jobs.summary import Summary
from streamlev.media.video.encode.encoder import EncoderSettings
from streamlev.media.video.read.source import Source
from streamlev.metrics.curves import Curve, bd_rate
from streamlev.metrics.samples import Samples
from streamlev.metrics.trial import METRICS, Score, curve
from streamlev.settings.options import format_bytes
from streamlev.settings.recipe import Recipe

# In percent. A small change to its input moves an encoder's result by a point or two either way.
_CLEAR_SAVING, _LEAST_SAVING = -3, -1
_FEWEST_FRAMES = 24


@dataclass(frozen=True)
class Findings:
    """`scores[version][crf]` is the sum over all samples, for the plain and simplified versions."""

    settings: EncoderSettings
    samples: Samples
    crfs: list[float]
    scores: dict[str, dict[float, Score]]
    workers: int

    def curves(self) -> dict[str, dict[str, Curve]]:
        """For each metric, each version's curve, in kilobits a second of the whole frame."""
        scale = float(self.settings.rate) / self.samples.area_share * 8 / 1000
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
        estimate = self._estimate(None if is_excerpt else origin.size)
        if verdict != "not worth it" and (larger := _larger_than_source(estimate)):
            verdict, reason = "not worth it", larger
        details = {
            "source": os.fspath(source),
            "report": os.fspath(report),
            "codec": self.settings.codec.name,
            "verdict": verdict,
            "reason": reason,
            "bd_rate": {metric: _rounded(change) for metric, change in changes.items()},
            "estimate": estimate,
            "frames": self.samples.total_frames,
            "samples": [
                {"start": round(part.start, 3), "frames": len(part)} for part in self.samples.parts
            ],
            "sample_size": [self.samples.layout.width, self.samples.layout.height],
            "trials": {name: _trials(scores) for name, scores in self.scores.items()},
        }
        return Summary(recipe, seconds, tuple(self._warnings()), details)

    def _estimate(self, source_size: int | None) -> dict[str, Any] | None:
        """Size and time for the whole video at the user's CRF, and simplified at equal PSNR."""
        if self.samples.total_frames is None:
            return None
        crf, pixels = self.crfs[1], self.samples.total_frames / self.samples.area_share
        plain, simplified = (scores[crf] for scores in self.scores.values())
        scale = pixels / plain.frames
        equal = curve(self.scores["simplified"], "psnr", pixels).at(plain.psnr)
        return {
            "crf": crf,
            "source_bytes": source_size,
            "plain_bytes": round(plain.size * scale),
            "simplified_bytes": round(simplified.size * scale),
            "equal_psnr": equal and {"crf": round(equal.crf, 1), "bytes": round(equal.size)},
            "plain_seconds": round(plain.seconds / self.workers * scale, 1),
            "simplified_seconds": round(simplified.seconds / self.workers * scale, 1),
        }

    def _warnings(self) -> list[str]:
        tried = self.scores["plain"][self.crfs[0]]
        warnings = []
        if self.samples.total_frames is None:
            warnings.append("the file's length is not known, so only its start was sampled")
        if tried.frames < _FEWEST_FRAMES:
            warnings.append(f"{tried.frames} frames are too few to say much about a longer video")
        if math.isnan(tried.vmaf):
            warnings.append("no VMAF-NEG: the picture is too small for it, or PyAV lacks libvmaf")
        return warnings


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


def _larger_than_source(estimate: dict[str, Any] | None) -> str | None:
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
