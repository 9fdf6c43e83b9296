"""What `ffprobe` says of a video, and how two such accounts differ."""

from collections import Counter
from fractions import Fraction

import pytest

from tests.support.videos import frames_of, probe, times_of

_COLOUR = ("color_primaries", "color_transfer", "color_space")
_HDR = ("Mastering display metadata", "Content light level metadata")


def account(path):
    """The facts that must survive, each under a word that a warning about it would use."""
    found = probe(path)
    streams = found["streams"]
    covers = [s for s in streams if s["disposition"]["attached_pic"]]
    video = next(s for s in streams if s["codec_type"] == "video" and s not in covers)
    shown = ("-select_streams", "V:0", "-show_frames", "-read_intervals", "%+#16")
    frame = probe(path, *shown)["frames"][0]
    side = {d["side_data_type"]: d for s in (frame, video) for d in s.get("side_data_list", [])}
    aspect = Fraction(video.get("sample_aspect_ratio", "1:1").replace(":", "/")) or 1
    times = times_of(path)
    if frame["interlaced_frame"]:  # A packet may hold one field.
        times = [float(each["best_effort_timestamp_time"]) for each in frames_of(path)]
    others = [s for s in streams if s is not video and s not in covers]
    facts = {
        "frames": len(times),
        "timestamps": pytest.approx(times, abs=0.0011),
        "size": (video["width"], video["height"]),
        "aspect": pytest.approx(float(aspect), rel=0.002),
        "rotation": side.get("Display Matrix", {}).get("rotation", 0) % 360,
        "field": (
            frame["interlaced_frame"],
            frame["interlaced_frame"] and frame["top_field_first"],
        ),
        "pixel format": video["pix_fmt"].replace("yuvj", "yuv"),
        "colour": [video.get("color_range") == "pc", *(_tag(video, name) for name in _COLOUR)],
        "HDR10": [_rounded(side.get(name, {})) for name in _HDR],
        "Dolby Vision": "DOVI configuration record" in side,
        "alpha": {key.lower(): v for key, v in video.get("tags", {}).items()}.get("alpha_mode"),
        "cover art": len(covers),
        "chapters": [
            (round(float(c["start_time"]), 2), c["tags"]["title"]) for c in found["chapters"]
        ],
        "timecode": _timecode(found),
    }
    for kind in ("video", "audio", "subtitle", "attachment", "data"):
        facts[f"{kind} stream"] = Counter(_identity(s) for s in others if s["codec_type"] == kind)
    if audio := facts["audio stream"]:
        starts = [times_of(path, f"a:{n}")[-1] for n in range(audio.total())]
        facts["sound's timestamps"] = starts
    return facts, times


def unexplained(source, output, warnings):
    """Each fact that differs though no warning names it."""
    (before, times), (after, later_times) = source, output
    text = " ".join(warnings)
    wrong = {}
    for word, fact in before.items():
        if word == "sound's timestamps":
            # Sound keeps its place against the picture, whatever else is said.
            slack = 0.15 if "converted" in text and "audio" in text else 0.003
            moved = [time + later_times[0] - times[0] for time in fact]
            if word in after and after[word] != pytest.approx(moved, abs=slack):
                wrong[word] = moved, after[word]
        elif word not in text and fact != getattr(after[word], "expected", after[word]):
            wrong[word] = fact, after[word]
    return wrong


def _tag(stream, name):
    value = stream.get(name, "unknown")
    return "unknown" if value == "reserved" else value


def _rounded(side_data):
    numbers = {key: value for key, value in side_data.items() if key != "side_data_type"}
    return {key: round(float(Fraction(value)), 3) for key, value in numbers.items()}


def _identity(stream):
    language = stream.get("tags", {}).get("language", "und")
    if stream["codec_type"] == "data":
        return stream["codec_tag_string"]
    return stream.get("codec_name"), language, stream["disposition"]["forced"]


def _timecode(found):
    tagged = (part.get("tags", {}) for part in (found["format"], *found["streams"]))
    return {value for tags in tagged for key, value in tags.items() if key.lower() == "timecode"}
