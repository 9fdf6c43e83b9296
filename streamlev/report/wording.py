"""The figures of a comparison in words, for the terminal and the page alike."""

import math
from collections.abc import Mapping
from typing import Any

from streamlev.settings.options import format_bytes


def video_figures(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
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


def stack_figures(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    """Each channel's lines, under its name if there are several, and then the whole job's."""
    lines = []
    for channel in summary["channels"]:
        if len(summary["channels"]) > 1:
            lines.append((channel["name"], channel["verdict"]))
            lines += [(f"  {label}", figure) for label, figure in channel_figures(channel)]
        else:
            lines += channel_figures(channel)
    return [*lines, *job_figures(summary), ("To run it", summary["command"])]


def channel_figures(channel: Mapping[str, Any]) -> list[tuple[str, str]]:
    def of_range(value: float, form: str) -> str:
        share = f", {value / channel['range']:{form}z.1%} of the range" if channel["range"] else ""
        return f"{_level(value):{form}zg}{share}"

    def change(name: str, form: str) -> str:
        scores = (channel[name][version] for version in ("source", "result"))
        source, result = ("no figure" if s is None else form.format(s) for s in scores)
        return f"{source} before, {result} after"

    lines = [
        ("Noise in the views", of_range(channel["noise"], "")),
        ("Removed in the views", of_range(channel["removed"], "")),
        ("Change in the mean", of_range(channel["mean_shift"], "+")),
        ("Slope", f"{channel['slope']:g}"),
    ]
    if "psnr" in channel:
        lines += [("PSNR", change("psnr", "{:.2f} dB")), ("SSIM", change("ssim", "{:.3f}"))]
    return lines


def job_figures(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    estimate, samples = summary["estimate"], math.prod(summary["shape"])
    sizes = {
        name: format_bytes(estimate[f"{name}_bytes"]) for name in ("input", "output", "scratch")
    }
    workers = f"{estimate['workers']} worker{'s' * (estimate['workers'] > 1)}"
    # A flat leveling can take many rounds, which samples do not show.
    is_flat = not any(channel["slope"] for channel in summary["channels"])
    tried = "all" if summary["sampled"] >= samples else f"{summary['sampled']:,} voxels"
    shape = "×".join(map(str, summary["shape"]))
    duration = f"{'at least' if is_flat else 'about'} {_time(max(estimate['seconds'], 0.1))}"
    return [
        ("Tried", f"{tried} of {shape} {summary['axes']} {summary['dtype']}"),
        ("Time on this machine", f"{duration} with {workers}"),
        ("Output", f"about {sizes['output']} as zarr, or {sizes['input']} uncompressed"),
        ("Scratch space", f"up to {sizes['scratch']}" if estimate["scratch_bytes"] else "none"),
    ]


def _level(value: float) -> float:
    return float(f"{value:.3g}")


def _change(percent: float | None) -> str:
    return "no figure" if percent is None else f"{percent:+.1f}% bytes at equal quality"


def _sizes(estimate: Mapping[str, Any]) -> list[tuple[str, str]]:
    def size(count: int, crf: float) -> str:
        return f"about {format_bytes(count)} at --crf {crf:g}"

    simplified = size(estimate["simplified_bytes"], estimate["crf"])
    if equal := estimate["equal_psnr"]:
        simplified = f"{size(equal['bytes'], equal['crf'])}, for the same PSNR"
    source = estimate.get("source_bytes")
    return [
        *([("The input", format_bytes(source))] if source else []),
        ("Whole video, plain", size(estimate["plain_bytes"], estimate["crf"])),
        ("Whole video, simplified", simplified + ", at another quality" * (not equal)),
    ]


def _time(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
