"""The figures of a comparison in words, for the terminal and the page alike."""

from collections.abc import Mapping
from typing import Any

from streamlev.options import format_bytes


def figures(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Labelled lines, from the summary as `--json` prints it."""
    width, height = summary["sample_size"]
    sampled, parts = sum(sample["frames"] for sample in summary["samples"]), len(summary["samples"])
    lines = [
        ("BD-rate by PSNR", _change(summary["bd_rate"]["psnr"])),
        ("BD-rate by VMAF-NEG", _change(summary["bd_rate"]["vmaf_neg"])),
    ]
    if estimate := summary["estimate"]:
        lines += _sizes(estimate)
        plain, simplified = (_time(estimate[f"{name}_seconds"]) for name in ("plain", "simplified"))
        lines.append(("Time on this machine", f"about {simplified}, or {plain} plain"))
    spread = f" in {parts} samples" * (parts > 1)
    return [*lines, ("Tried", f"{sampled} frames of {width}x{height}{spread}, {summary['codec']}")]


def _change(percent: float | None) -> str:
    return "no figure" if percent is None else f"{percent:+.1f}% bytes at equal quality"


def _sizes(estimate: Mapping[str, Any]) -> list[tuple[str, str]]:
    def size(count: int, crf: float) -> str:
        return f"about {format_bytes(count)} at --crf {crf:g}"

    simplified = size(estimate["simplified_bytes"], estimate["crf"])
    if equal := estimate["equal_psnr"]:
        simplified = f"{size(equal['bytes'], equal['crf'])}, for the same PSNR"
    return [
        ("Whole video, plain", size(estimate["plain_bytes"], estimate["crf"])),
        ("Whole video, simplified", simplified + ", at another quality" * (not equal)),
    ]


def _time(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
