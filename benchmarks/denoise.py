"""`--preset denoise` beside the filters that a lab has, each tuned to its best on each image.

    python -m benchmarks.denoise [pairs] [volumes] [detectors] [clean] [dice] [speed] [--cache FILE]

Peers are tuned against the truth; streamlev runs with no settings. `--cache` keeps their scores.
"""

import argparse
import itertools
import json
import tempfile
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage, optimize
from skimage import data, filters, restoration

import streamlev
from benchmarks import stack
from benchmarks.measuring import STREAMLEV, corpus, usage
from tests.support.detectors import KINDS, scored

PAIRS = ["fmd_fish", "w2s_010", "oct_retina", "mayo_ct"]
PHOTONS = [100, 30, 6]
"""The light at the 99.9th percentile of a volume, where noise is added."""
READ_NOISE = 1.5
"""In photons."""
STRENGTHS = [0.04, 0.12]
"""The deviation of each kind of detector noise, as a share of the scene's range."""


def read(name):
    return tifffile.imread(corpus() / "truth" / f"{name}.tif")


def denoise(image, **options):
    return streamlev.simplify(image, streamlev.Recipe(preset="denoise", **options))


def psnr(result, truth, fit=False):
    """With the truth's range as the peak. `fit` first matches gain and offset by least squares."""
    result, truth = result.ravel().astype(float), truth.ravel().astype(float)
    if fit:
        result = np.polyval(np.polyfit(result, truth, 1), result)
    return 10 * np.log10(np.ptp(truth) ** 2 / np.mean((result - truth) ** 2))


def best(score, least, most):
    """The highest score for a setting between two positive limits."""
    found = optimize.minimize_scalar(
        lambda x: -score(np.exp(x)), bounds=np.log([least, most]), options={"xatol": 0.03}
    )
    return -found.fun


def gaussian(image, score):
    """A volume has one sigma along z, and another in the plane."""
    if image.ndim == 2:
        return best(lambda sigma: score(ndimage.gaussian_filter(image, sigma)), 0.3, 8)
    found = optimize.minimize(
        lambda x: -score(ndimage.gaussian_filter(image, np.exp(x[[0, 1, 1]]))),
        [0, 0],
        method="Nelder-Mead",
        options={"initial_simplex": [[0, 0], [0.5, 0], [0, 0.5]], "xatol": 0.03, "fatol": 0.003},
    )
    return -found.fun


def median(image, score):
    sizes = (3, 5, 7, 9) if image.ndim == 2 else (3, 5)
    return max(score(ndimage.median_filter(image, size)) for size in sizes)


def total_variation(image, score):
    unit = np.diff(image).std()
    return best(lambda w: score(restoration.denoise_tv_chambolle(image, w * unit)), 0.03, 8)


def non_local_means(image, score):
    unit, shapes = np.diff(image).std(), [(5, 6), (7, 9)] if image.ndim == 2 else [(3, 2)]

    def tuned(patch, distance):
        return best(
            lambda h: score(restoration.denoise_nl_means(image, patch, distance, h * unit)), 0.1, 4
        )

    return max(tuned(*shape) for shape in shapes)


PEERS = {
    "Gaussian blur": gaussian,
    "median": median,
    "total variation": total_variation,
    "non-local means": non_local_means,
}


class Peers:
    """Tunes a peer on an image, or looks its score up."""

    def __init__(self, cache):
        self.cache = cache
        self.scores = json.loads(cache.read_text()) if cache and cache.exists() else {}

    def __call__(self, peer, case, image, score):
        if (key := f"{peer} on {case}") not in self.scores:
            self.scores[key] = float(PEERS[peer](image.astype(np.float32), score))
            if self.cache:
                self.cache.write_text(json.dumps(self.scores))
        return self.scores[key]


def header(*titles):
    print("\n| " + " | ".join(titles) + " |\n|---|" + "--:|" * (len(titles) - 1))


def row(name, *cells):
    print(
        f"| {name} | " + " | ".join(f"{c:.2f}" if isinstance(c, float) else c for c in cells), "|"
    )


def pairs(peers):
    columns = []
    for name in PAIRS:
        noisy, truth = read(f"{name}_noisy"), read(f"{name}_truth")

        def score(result, truth=truth):
            return psnr(result, truth, fit=True)

        columns.append(
            {"the noisy input": score(noisy)}
            | {peer: peers(peer, name, noisy, score) for peer in PEERS}
            | {
                "streamlev's default": score(streamlev.simplify(noisy)),
                "`denoised` marker alone": score(streamlev.markers.denoised(noisy)),
                "`--preset denoise`": score(denoise(noisy)),
            }
        )
    header("PSNR, dB", *PAIRS, "mean")
    for method in columns[0]:
        scores = [column[method] for column in columns]
        row(method, *scores, np.mean(scores))


def with_noise(clean, photons):
    random, gain = np.random.default_rng(0), np.percentile(clean, 99.9) / photons
    counts = random.poisson(clean / gain) + random.normal(0, READ_NOISE, clean.shape)
    return (gain * counts).astype(np.float32)


def mean_shifts(before, after, labels):
    """How far the nuclei's means move, against their contrast: the median and the two largest."""
    old, new = (ndimage.mean(image, labels, np.unique(labels)) for image in (before, after))
    shifts = np.sort(np.abs((new - old)[1:] / (old[1:] - old[0])))
    return ", ".join(f"{100 * shift:.1f}" for shift in (np.median(shifts), *shifts[-2:]))


def volumes(peers):
    header("PSNR, dB", "photons", "noisy", "3D Gaussian", "slice by slice", "denoise", "nuclei, %")
    for name, labels in [("golgi_clean", None), ("cells3d_image", read("cells3d_labels"))]:
        clean = read(name)

        def score(result, clean=clean):
            return psnr(result, clean)

        for photons in PHOTONS:
            noisy = with_noise(clean, photons)
            blur, result = peers("Gaussian blur", f"{name} {photons}", noisy, score), denoise(noisy)
            shift = "" if labels is None else mean_shifts(noisy, result, labels)
            by_slice = np.stack([denoise(plane) for plane in noisy])
            row(name, str(photons), score(noisy), blur, score(by_slice), score(result), shift)


def detectors(peers):
    images = {
        "confocal": read("fmd_fish_truth")[96:416, 96:416],
        "CT": read("mayo_ct_truth")[96:416, 96:416],
        "nuclei, 3D": ndimage.gaussian_filter(read("cells3d_image")[20:44, 80:176, 80:176], 0.8),
    }
    header("dB over the better peer", *(f"{name}, {s:.0%}" for name in images for s in STRENGTHS))
    for kind, (make, options) in KINDS.items():
        gains = []
        for (name, image), strength in itertools.product(images.items(), STRENGTHS):
            scene = (image - float(image.min())) / np.ptp(image.astype(float))
            noisy, truth = make(scene, strength, np.random.default_rng(0))

            def score(result, truth=truth, inside=scored(kind, truth)):  # noqa: B008
                return psnr(result[inside], truth[inside])

            blur = peers("Gaussian blur", f"{kind} {name} {strength}", noisy, score)
            small = score(ndimage.median_filter(noisy, 3, axes=(-2, -1)))
            gains.append(f"{score(denoise(noisy, **options)) - max(blur, small):+.1f}")
        row(kind, *gains)


def clean(_):
    images = {
        "cells3d labels": read("cells3d_labels"),
        "Shepp-Logan phantom": data.shepp_logan_phantom(),
        "camera (a photograph)": data.camera(),
        "gravel (a photograph)": data.gravel(),
        "golgi_clean": read("golgi_clean"),
    } | {f"{name} truth": read(f"{name}_truth") for name in PAIRS}
    header("image", "RMS change, % of its range")
    for name, image in images.items():
        row(
            name,
            100 * np.sqrt(np.mean((denoise(image) - image.astype(float)) ** 2)) / np.ptp(image),
        )


def dice(peers):
    image, inside = read("plant_nuclei_image"), read("plant_nuclei_labels") > 0

    def score(result):
        found = result > filters.threshold_otsu(result)
        return 200 * (found & inside).sum() / (found.sum() + inside.sum())

    header("plant_nuclei", "Dice of Otsu's threshold, %")
    row("the noisy input", score(image))
    for peer in PEERS:
        row(peer, peers(peer, "plant_nuclei", image, score))
    row("streamlev's default", score(streamlev.simplify(image)))
    row("`--preset denoise`", score(denoise(image)))
    row("`--preset denoise --strength 2`", score(denoise(image, strength=2)))


def speed(_):
    """Linux only. It needs 4 GB in the folder for temporary files."""
    with tempfile.TemporaryDirectory() as name:
        _, store = stack.make_inputs(Path(name), 1 << 30)
        preset = "--preset", "denoise", "--memory", stack.MEMORY, "--quiet"
        commands = {
            "dask-image's Gaussian blur": lambda folder: stack.blur(store, folder / "out.zarr"),
            "`--preset denoise`": lambda folder: usage(
                *STREAMLEV, "stack", store, folder / "out.zarr", *preset
            ),
        }
        results = stack.medians(Path(name), commands, runs=5)
    header("1 GiB of uint16", "seconds", "× the blur", "CPU seconds", "peak MB")
    for name, run in results.items():
        ratio = run.seconds / next(iter(results.values())).seconds
        row(name, run.seconds, ratio, run.cpu_seconds, f"{run.peak_memory / 1e6:.0f}")


def main():
    tables = {table.__name__: table for table in (pairs, volumes, detectors, clean, dice, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=list(tables), help=", ".join(tables))
    parser.add_argument("--cache", type=Path)
    arguments = parser.parse_args()
    for name in arguments.tables:
        tables[name](Peers(arguments.cache))


if __name__ == "__main__":
    main()
