"""Bytes at equal quality, and noise removed, beside other denoisers.

    python -m benchmarks.compression [TABLE ...] [--only FILTER ...]

The figures do not depend on the machine's speed. Set STREAMLEV_BENCH_CACHE to a folder to keep the
scores between runs. Degrain3 and V-BM3D need STREAMLEV_VAPOURSYNTH to name a Python that can run
`vapoursynth_peers.py`; without it, their rows are left out.
"""

import argparse
import os
import subprocess
import tempfile
from dataclasses import replace
from functools import cache, lru_cache, partial
from itertools import islice
from pathlib import Path
from statistics import fmean, median

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from benchmarks.measuring import corpus
from benchmarks.scoring import Clip, cached, digest, psnr, score, score_mpeg4, trial_settings
from streamlev import Recipe, simplify_frames, simplify_video
from streamlev.jobs.video.strength import recipe_for_encoder
from streamlev.media.video.planes import to_planes
from streamlev.media.video.read.reader import VideoReader
from streamlev.metrics.curves import Curve, Point, bd_rate

QUALITY = ("euroc", "foreman", "desk", "carphone")
CAMERA = ("kitchen", "basketball", "endoscopy", "phone_walk", "dusk_alley")
METRICS = ("luma PSNR", "6:1:1 PSNR", "VMAF-NEG")
SLOPE = Recipe().for_video().slope
PRESETS = ("denoise", "clean", "fast", "strong")
RECIPES = {name: Recipe(preset=name) for name in PRESETS}
RECIPES["denoise, strength 1"] = Recipe(preset="denoise", strength=1)
RECIPES["flat 3D leveling"] = Recipe(sigma=1.5, slope=0, max_error="none", exact=True)
FFMPEG_FILTERS = {
    "hqdn3d": "hqdn3d",
    "atadenoise": "atadenoise",
    "fftdnoiz": "fftdnoiz=sigma=2:prev=1:next=1",
}
VAPOURSYNTH = os.environ.get("STREAMLEV_VAPOURSYNTH")
# Each with the strengths to try, as multiples of the noise's deviation.
TUNED_PEERS = {"Degrain3": ("degrain3", (120, 150, 200)), "V-BM3D": ("vbm3d", (1.6, 1.8, 2))}
DEGRAIN3_THSAD = 300
ENCODERS = {
    "x264": ("x264", {}),
    "x264 without psy and AQ": ("x264", {"x264-params": "psy=0:aq-mode=0"}),
    "x265": ("x265", {}),
    "x265 with mcstf": ("x265", {"x265-params": "mcstf=1"}),
    "SVT-AV1": ("av1", {}),
}
MPEG4_QUANTIZERS = (2, 4, 7, 12)


@cache
def clip(name, count=None):
    folder = "quality" if name in QUALITY else "camera" if name in CAMERA else "speed"
    path = corpus() / folder / (name if "." in name else f"{name}.mkv")
    with VideoReader(path) as reader:
        return Clip(path, [to_planes(frame) for frame in islice(reader.frames(), count)])


def doubled(source):
    return replace(source, frames=[frame for frame in source.frames for _ in range(2)])


def letterboxed(source):
    def boxed(plane, black):
        return np.pad(plane, ((len(plane) // 4,) * 2, (0, 0)), constant_values=black)

    return replace(source, frames=[tuple(map(boxed, f, (16, 128, 128))) for f in source.frames])


def noisy(source, sigma):
    rng = np.random.default_rng(0)

    def add(plane):
        return (plane + rng.normal(0, sigma, plane.shape)).round().clip(0, 255).astype(np.uint8)

    return replace(source, frames=[tuple(map(add, frame)) for frame in source.frames])


def scrolling_text(source):
    """Lines of random words that move up three rows a frame."""
    rng, letters = np.random.default_rng(0), list("etaoinshrdlucmfwyp    ")
    text = "\n".join("".join(rng.choice(letters, 70)) for _ in range(30))
    page = Image.new("L", (480, 480), 235)
    ImageDraw.Draw(page).text((8, 0), text, 16, ImageFont.load_default(14))
    grey = np.full((136, 240), 128, np.uint8)
    frames = [(np.asarray(page)[3 * n : 3 * n + 272], grey, grey) for n in range(60)]
    return replace(source, frames=frames)


@lru_cache(maxsize=1)
def filtered(source, how):
    """`how` is a recipe, the name of a peer, or None for no filter."""
    if isinstance(how, Recipe):
        return list(simplify_frames(source.frames, how))
    if how == "Degrain3":
        return through_vapoursynth(source, "degrain3", DEGRAIN3_THSAD)
    return through_ffmpeg(source, FFMPEG_FILTERS[how]) if how else source.frames


def through_ffmpeg(source, description):
    from imageio_ffmpeg import get_ffmpeg_exe

    raw = ["-f", "rawvideo", "-pix_fmt", "yuv420p"]
    size = f"{source.layout.width}x{source.layout.height}"
    command = [get_ffmpeg_exe(), "-v", "error", *raw, "-s", size, "-i", "-", "-vf", description]
    given = b"".join(plane.tobytes() for frame in source.frames for plane in frame)
    done = subprocess.run([*command, *raw, "-"], input=given, stdout=subprocess.PIPE, check=True)
    first = source.frames[0]
    ends = np.cumsum([plane.size for plane in first])
    return [
        tuple(part.reshape(p.shape) for part, p in zip(np.split(row, ends), first, strict=False))
        for row in np.frombuffer(done.stdout, np.uint8).reshape(len(source.frames), -1)
    ]


def through_vapoursynth(source, peer, strength):
    script = Path(__file__).with_name("vapoursynth_peers.py")
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "in.npz"), Path(folder, "out.npz")
        np.savez(files[0], *map(np.array, zip(*source.frames, strict=True)))
        subprocess.run([VAPOURSYNTH, script, peer, str(strength), *files], check=True)
        with np.load(files[1]) as planes:
            return list(zip(*planes.values(), strict=True))


@cache
def scores(source, name, encoder):
    """The scores at each CRF. Our strength follows the CRF, as in `streamlev video`."""
    found = {}
    for crf, settings in trial_settings(source, *ENCODERS[encoder]).items():
        how = recipe_for_encoder(RECIPES[name], settings) if name in RECIPES else name
        found[crf] = score(filtered(source, how), source, settings)
    return found


def between(anchor, trial, metric):
    def curve(found):
        return Curve(Point(crf, each["bytes"], each[metric]) for crf, each in found.items())

    return bd_rate(curve(anchor), curve(trial))


def change(source, name, metric=METRICS[0], encoder="x264", anchor=None):
    """The BD-rate against the unfiltered clip, through the same encoder or through `anchor`."""
    return between(scores(source, None, anchor or encoder), scores(source, name, encoder), metric)


def broken_pairs(source, name):
    """Luma neighbours, in space or time, that differ by more than `SLOPE` without the source's
    having an edge there that spans them."""
    versions = source.frames, filtered(source, RECIPES.get(name, name))
    before, after = (np.array([frame[0] for frame in frames], np.int16) for frames in versions)
    count = 0
    for axis in range(3):
        f, g = np.moveaxis(before, axis, 0), np.moveaxis(after, axis, 0)
        for high, low in ((np.s_[1:], np.s_[:-1]), (np.s_[:-1], np.s_[1:])):
            spanned = (f[high] >= g[high]) & (f[low] <= g[low])
            count += np.count_nonzero((g[high] - g[low] > SLOPE) & ~spanned)
    return count


def percent(value):
    return "no overlap" if value is None else f"{value:+.1f}".replace("-", "−")


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def nine_clips(cases, chosen):
    """`cases` maps a row's label to the arguments of `change`."""
    means = [f"mean by {metric}" for metric in METRICS[1:]] + [f"worst by {METRICS[1]}"]
    heading("BD-rate by luma PSNR, %", *QUALITY, *CAMERA, "median", "mean", *means)
    for label in chosen(cases):
        luma, *others = (
            [change(clip(name), metric=metric, **cases[label]) for name in QUALITY + CAMERA]
            for metric in METRICS
        )
        summary = [None if None in each else fmean(each) for each in (luma, *others)]
        summary.append(None if None in others[0] else max(others[0]))
        row(label, *map(percent, [*luma, None if None in luma else median(luma), *summary]))


def peers(chosen):
    names = (*PRESETS, "denoise, strength 1", "Degrain3", *FFMPEG_FILTERS)
    nine_clips({name: {"name": name} for name in names}, chosen)


def encoders(chosen):
    ours, mcstf = {"name": "denoise"}, {"encoder": "x265 with mcstf", "anchor": "x265"}
    cases = {
        "x264 without psy and AQ": ours | {"encoder": "x264 without psy and AQ"},
        "x265": ours | {"encoder": "x265"},
        "x265, mcstf alone": {"name": None} | mcstf,
        "x265, denoise and mcstf": ours | mcstf,
        "SVT-AV1": ours | {"encoder": "SVT-AV1"},
    }
    nine_clips(cases, chosen)


def auto(chosen):
    """What `--preset auto` takes with x264, beside each preset's BD-rate by luma PSNR."""
    presets = chosen(PRESETS)
    heading("clip", *presets, "auto takes", "points behind the best")
    for name in QUALITY + CAMERA:
        changes = {preset: change(clip(name), preset) for preset in presets}
        with tempfile.TemporaryDirectory() as folder:
            output = Path(folder, "out.mkv")
            taken = simplify_video(clip(name).path, output, Recipe(preset="auto")).recipe.preset
        known = {"none": 0} | {key: value for key, value in changes.items() if value is not None}
        behind = known[taken] - min(known.values())
        row(name, *map(percent, changes.values()), taken, f"{behind:.1f}")


def edges(chosen):
    heading(f"pairs that break slope {SLOPE}", *QUALITY)
    for name in chosen(("clean", "Degrain3", *FFMPEG_FILTERS)):
        row(name, *(f"{broken_pairs(clip(each), name):,}" for each in QUALITY))


def hard(chosen):
    cases = {
        "bikes, 100 frames": clip("bikes.mp4", 100),
        "vtest, 100 frames": clip("vtest.avi", 100),
        "foreman, frames doubled": doubled(clip("foreman")),
        "carphone, frames doubled": doubled(clip("carphone")),
        "foreman, letterboxed": letterboxed(clip("foreman")),
        "carphone, letterboxed": letterboxed(clip("carphone")),
        "scrolling text": scrolling_text(clip("foreman")),
        "carphone, noise of σ 5 added": noisy(clip("carphone"), 5),
        "carphone, noise of σ 10 added": noisy(clip("carphone"), 10),
    }
    heading("BD-rate of denoise with x264, %", *METRICS)
    for label in chosen(cases):
        row(label, *(percent(change(cases[label], "denoise", metric)) for metric in METRICS))


def hd(chosen):
    """Whole frames. Two of the nine clips are the centres of the last two."""
    names = "graffiti_1080p60.mp4", "phone_walk_1080p.mov", "dusk_alley_720p.mp4"
    heading("BD-rate with x264 on 32 frames, %: luma (6:1:1)", *names)
    for name in chosen(("denoise", "clean", "Degrain3")):
        found = ([change(clip(each, 32), name, metric) for metric in METRICS[:2]] for each in names)
        row(name, *(f"{percent(luma)} ({percent(colour)})" for luma, colour in found))


def noise(chosen):
    """Gaussian noise added to the luma of two clean clips. Each peer is tuned on each case."""
    cases = [(name, sigma) for sigma in (5, 15) for name in ("carphone", "basketball")]
    heading("PSNR, dB", *(f"{name}, σ {sigma}" for name, sigma in cases), "mean")
    for name in chosen(("no filter", *PRESETS, *TUNED_PEERS)):
        found = [denoised_psnr(clip(label, 16), sigma, name) for label, sigma in cases]
        row(name, *(f"{value:.2f}" for value in (*found, fmean(found))))


def denoised_psnr(source, sigma, name):
    truth = [frame[0] for frame in source.frames]
    given = noisy(replace(source, frames=[(luma,) for luma in truth]), sigma)

    def against_truth(frames):
        return psnr([(frame[0], luma) for frame, luma in zip(frames, truth, strict=True)])

    def tried(peer, strength):
        return against_truth(through_vapoursynth(given, peer, strength))

    if name not in TUNED_PEERS:
        return against_truth(filtered(given, RECIPES.get(name)))
    peer, factors = TUNED_PEERS[name]
    trials = [(peer, factor * sigma) for factor in factors]
    return max(cached(partial(tried, *trial), digest(given.frames), *trial) for trial in trials)


def mpeg4(chosen):
    def curve(source, name):
        frames = filtered(source, RECIPES.get(name))
        return {q: score_mpeg4(frames, source, q) for q in MPEG4_QUANTIZERS}

    q, luma = MPEG4_QUANTIZERS[1], METRICS[0]
    heading("MPEG-4", "filter", f"bytes at quantizer {q}, %", "PSNR there, dB", "BD-rate, %")
    for label in QUALITY:
        plain = curve(clip(label), None)
        for name in chosen(("flat 3D leveling", "clean")):
            trial = curve(clip(label), name)
            smaller = 100 * (trial[q]["bytes"] / plain[q]["bytes"] - 1)
            worse = trial[q][luma] - plain[q][luma]
            row(label, name, *map(percent, (smaller, worse, between(plain, trial, luma))))


def main():
    every = peers, encoders, hd, auto, edges, hard, noise, mpeg4
    tables = {table.__name__: table for table in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"Of {', '.join(tables)}; by default, all.")
    parser.add_argument("--only", nargs="+", help="The labels of the rows to compute.")
    asked = parser.parse_args()

    def chosen(labels):
        possible = (label for label in labels if VAPOURSYNTH or label not in TUNED_PEERS)
        return [label for label in possible if not asked.only or label in asked.only]

    for name in asked.tables or tables:
        tables[name](chosen)


if __name__ == "__main__":
    main()
