"""Stacks from file to file, beside a blur of the same volume and beside SimpleITK.

    python -m benchmarks.stack [blur] [scaling] [simpleitk] [--gibibytes 1] [--runs 5]

`scaling` compares `--gibibytes` with a tenth of it. Linux only, as it counts the bytes moved.
"""

import argparse
import itertools
import math
import os
import statistics
import sys
import tempfile
from dataclasses import astuple
from pathlib import Path

import numpy as np
import tifffile
import zarr

from benchmarks.measuring import STREAMLEV, Usage, corpus, usage

SIGMA = 2
CHUNK = (128, 128, 128)
MEMORY = "1GB"

# The usual way to filter a volume that does not fit in memory. It writes streamlev's codec.
BLUR = f"""
import sys
import dask.array
import zarr
from dask_image.ndfilters import gaussian_filter

blurred = gaussian_filter(dask.array.from_zarr(sys.argv[1]), {SIGMA}, mode="nearest")
codec = zarr.codecs.BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")
layout = dict(shape=blurred.shape, chunks=blurred.chunksize, dtype=blurred.dtype)
output = zarr.create_array(sys.argv[2], **layout, compressors=codec, overwrite=True)
blurred.store(output, lock=False)
"""

# The same job: a Gaussian marker, by SimpleITK's fastest filter, and two reconstructions.
SIMPLEITK = f"""
import sys
import SimpleITK as sitk

f = sitk.ReadImage(sys.argv[1])
m = sitk.Cast(sitk.Round(sitk.SmoothingRecursiveGaussian(f, {SIGMA})), f.GetPixelID())
cross = [1, 1, 1], sitk.sitkCross
opened = sitk.ReconstructionByDilation(sitk.Minimum(sitk.GrayscaleDilate(m, *cross), f), f)
leveled = sitk.ReconstructionByErosion(sitk.Maximum(sitk.GrayscaleErode(m, *cross), opened), opened)
sitk.WriteImage(leveled, sys.argv[2])
"""


def shape_of(nbytes):
    """About twice as wide as deep, with planes of whole chunks. 1 GiB is 512×1024×1024."""
    side = max(round(nbytes ** (1 / 3) / CHUNK[-1]), 1) * CHUNK[-1]
    return math.ceil(nbytes / 2 / side**2), side, side


def planes(shape):
    """The CT, repeated to fill `shape`, with uniform noise of 0 to 63 added."""
    ct = tifffile.imread(corpus() / "stacks/stent_ct.tif").astype(np.uint16)
    generator = np.random.default_rng(0)
    for z in range(shape[0]):
        tiled = np.tile(ct[z % len(ct)], -(-np.array(shape[1:]) // ct.shape[1:]))
        yield tiled[: shape[1], : shape[2]] + generator.integers(0, 64, shape[1:], np.uint8)


def make_tiff(path, nbytes):
    shape = shape_of(nbytes)
    tifffile.imwrite(path, planes(shape), shape=shape, dtype=np.uint16, bigtiff=nbytes > 2e9)
    return shape


def make_zarr(path, tiff, shape):
    array = zarr.create_array(path, shape=shape, dtype=np.uint16, chunks=CHUNK, overwrite=True)
    samples = tifffile.memmap(tiff, mode="r")
    for z in range(0, shape[0], CHUNK[0]):
        array[z : z + CHUNK[0]] = samples[z : z + CHUNK[0]]


def make_inputs(folder, nbytes):
    tiff, store = folder / "in.tif", folder / "in.zarr"
    make_zarr(store, tiff, make_tiff(tiff, nbytes))
    os.sync()
    return tiff, store


def blur(source, target):
    return usage(sys.executable, "-c", BLUR, source, target)


def level(source, target, *options):
    return usage(*STREAMLEV, "stack", source, target, "--sigma", SIGMA, "--quiet", *options)


def medians(folder, commands, runs):
    """The commands take turns, each writing into an empty folder. Gives each one's median usage."""
    usages = {name: [] for name in commands}
    for _ in range(runs):
        for name, command in commands.items():
            with tempfile.TemporaryDirectory(dir=folder) as outputs:
                usages[name].append(command(Path(outputs)))
            os.sync()
    return {
        name: Usage(*map(statistics.median, zip(*map(astuple, each), strict=True)))
        for name, each in usages.items()
    }


def leveling(source, name, slope):
    return lambda folder: level(source, folder / name, "--slope", slope, "--memory", MEMORY)


def beside_blur(folder, nbytes, runs):
    _, store = make_inputs(folder, nbytes)
    commands = {
        "dask-image's Gaussian blur": lambda folder: blur(store, folder / "out.zarr"),
        "`stack`, slope 20": leveling(store, "out.zarr", 20),
        "`stack`, slope 0": leveling(store, "out.zarr", 0),
        "`stack`, slope 20, to OME-Zarr": leveling(store, "out.ome.zarr", 20),
    }
    results = medians(folder, commands, runs)
    peer = next(iter(results.values()))
    print("| | seconds | × the blur | CPU seconds | traffic | peak MB |\n|---|--:|--:|--:|--:|--:|")
    for name, run in results.items():
        print(
            f"| {name} | {run.seconds:.1f} | {run.seconds / peer.seconds:.2f} |"
            f" {run.cpu_seconds:.1f} | {run.traffic / nbytes:.1f}× | {run.peak_memory / 1e6:.0f} |"
        )


def scaling(folder, nbytes, runs):
    print("| input | slope | GiB | seconds | × a tenth | traffic | peak MB |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    tenths = {}
    for size in (nbytes / 10, nbytes):
        cases = itertools.product(make_inputs(folder, size), (20, 0))
        commands = {(source, slope): leveling(source, "out.zarr", slope) for source, slope in cases}
        for (source, slope), run in medians(folder, commands, runs).items():
            ratio = run.seconds / tenths.setdefault((source, slope), run.seconds)
            print(
                f"| {source.suffix[1:]} | {slope} | {size / 2**30:.1f} | {run.seconds:.1f} |"
                f" {ratio:.1f} | {run.traffic / size:.1f}× | {run.peak_memory / 1e6:.0f} |",
                flush=True,
            )


def beside_simpleitk(folder, nbytes, runs):
    make_tiff(source := folder / "in.tif", nbytes)
    commands = {
        "streamlev": lambda folder: level(source, folder / "out.tif"),
        "SimpleITK": lambda folder: usage(
            sys.executable, "-c", SIMPLEITK, source, folder / "out.tif"
        ),
    }
    results = medians(folder, commands, runs)
    print("| tool | seconds | × streamlev | peak MB |\n|---|--:|--:|--:|")
    for name, run in results.items():
        ratio = run.seconds / results["streamlev"].seconds
        print(f"| {name} | {run.seconds:.1f} | {ratio:.1f} | {run.peak_memory / 1e6:.0f} |")


def main():
    tables = {"blur": beside_blur, "scaling": scaling, "simpleitk": beside_simpleitk}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["blur"])
    parser.add_argument("--gibibytes", type=float, default=1)
    parser.add_argument("--runs", type=int, default=5)
    parser.add_argument("--folder", help="it needs about five times the volume")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder = Path(name)
        # Kernels compile on first use, which is not what is measured.
        make_tiff(folder / "warm.tif", 2e6)
        level(folder / "warm.tif", folder / "warmed.tif", "--chunks", 64)
        for table in arguments.tables:
            tables[table](folder, arguments.gibibytes * 2**30, arguments.runs)
            print()


if __name__ == "__main__":
    main()
