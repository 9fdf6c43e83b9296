"""The figures of a comparison or an audit in words, for the terminal and the page alike."""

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
    if bias := channel["bias"]:
        for name in bias["kept"]:
            shares = ", ".join(f"{share:z.0%}" for share in bias["kept"][name])
            heights = ", ".join(f"{height:g}" for height in bias["heights"])
            lines.append((f"Kept of {name}", f"{shares} at {heights} times the noise"))
        if "early" in bias:
            lines.append(("Seen a frame early", f"{bias['early']:z.0%} of a transient's height"))
        if "strength" in bias:
            strength = bias["strength"]
            lines.append(
                (
                    "To keep 90% of each",
                    f"--strength {strength:g}" if strength else "measure on the source",
                )
            )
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


def audit_verdict(summary: Mapping[str, Any]) -> tuple[str, str]:
    count = len(summary["findings"])
    verdict = f"{count:,} finding{'s' * (count > 1)}" if count else "no findings"
    how = "by more than" if count else "by no more than"
    return (
        verdict,
        f"{summary['result']} differs from {summary['source']} {how} its noise explains.",
    )


def finding_in_words(finding: Mapping[str, Any], axes: str) -> str:
    place = ", ".join(map("{}={}".format, axes.lower(), finding["position"]))
    way, size = "brighter" if finding["score"] > 0 else "darker", map(str, finding["size"])
    return f"{finding['score']:+.1f}: {way} than the data at {place}; size {'×'.join(size)}"


def audit_figures(summary: Mapping[str, Any]) -> list[tuple[str, str]]:
    lines = [("Threshold", f"{summary['threshold']:g}; noise passes it in at most 1 run of 20")]
    for number, channel in enumerate(summary["channels"]):
        of = f", channel {number}" * (len(summary["channels"]) > 1)
        lines.append((f"Noise{of}", f"{channel['noise']:g}"))
        if (fit := (channel["gain"], channel["offset"])) != (1, 0):
            lines.append(
                (f"Scale{of}", "fitted first, with gain {:.4g} and offset {:.4g}".format(*fit))
            )
        limits = (f"{each['height']:g} at sigma {each['sigma']:g}" for each in channel["limits"])
        lines.append(
            (f"Faintest spot{of}", f"a height of {', '.join(limits) or 'any size is missed'}")
        )
    if spikes := summary["spikes"]:
        lines.append(("Spikes removed", f"{spikes:,}, which are not findings"))
    if striped := summary["striped"]:
        lines.append(("Stripes removed", f"from {striped:,} voxels, which are not findings"))
    return lines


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
