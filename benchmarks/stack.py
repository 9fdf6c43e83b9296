"""Stacks from file to file: time and peak memory out of core, and time beside SimpleITK.

    python -m benchmarks.stack [--gigabytes 4] [--memory 1GB] [--peer-megabytes 400] [--folder DIR]

A size of 0 leaves that table out. The folder needs about five times `--gigabytes`.
"""

import argparse
import math
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile
import zarr
from scipy import ndimage

from benchmarks.measuring import STREAMLEV, usage

SIGMA = 2
CELL = 16
CHUNK = (64, 128, 128)

# The same job: a Gaussian marker, by SimpleITK's fastest filter, and two reconstructions.
PEER = f"""
import sys
import SimpleITK as sitk

f = sitk.ReadImage(sys.argv[1])
m = sitk.Cast(sitk.Round(sitk.SmoothingRecursiveGaussian(f, {SIGMA})), f.GetPixelID())
cross = [1, 1, 1], sitk.sitkCross
opened = sitk.ReconstructionByDilation(sitk.Minimum(sitk.GrayscaleDilate(m, *cross), f), f)
leveled = sitk.ReconstructionByErosion(sitk.Maximum(sitk.GrayscaleErode(m, *cross), opened), opened)
sitk.WriteImage(leveled, sys.argv[2])
"""


def planes(shape):
    """Blobs with sharp edges and shading, under noise: the same texture at any size."""
    generator = np.random.default_rng(0)
    coarse = [math.ceil(size / CELL) + 1 for size in shape]

    def layer():
        knots = generator.random(coarse[1:], np.float32)
        return ndimage.zoom(knots, CELL, order=1)[: shape[1], : shape[2]]

    above = layer()
    for z in range(shape[0]):
        if z % CELL == 0:
            below, above = above, layer()
        field = below + (above - below) * (z % CELL / CELL)
        noise = 100 * generator.standard_normal(shape[1:], np.float32)
        yield (1000 + 1000 * field + 2000 * (field > 0.6) + noise).astype(np.uint16)


def make_tiff(path, nbytes):
    side = round(nbytes ** (1 / 3))
    shape = (math.ceil(nbytes / 2 / side**2), side, side)
    tifffile.imwrite(path, planes(shape), shape=shape, dtype=np.uint16, bigtiff=nbytes > 2e9)
    return shape


def make_zarr(path, tiff, shape):
    array = zarr.create_array(path, shape=shape, dtype=np.uint16, chunks=CHUNK)
    samples = tifffile.memmap(tiff, mode="r")
    for z in range(0, shape[0], CHUNK[0]):
        array[z : z + CHUNK[0]] = samples[z : z + CHUNK[0]]


def level(source, target, *options):
    return usage(*STREAMLEV, "stack", source, target, "--sigma", SIGMA, "--overwrite", *options)


def out_of_core(folder, nbytes, memory):
    print("| input | GB | seconds | × a tenth | peak MB | verify seconds | verify peak MB |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    tiff, store, target = folder / "in.tif", folder / "in.zarr", folder / "out.ome.zarr"
    tenths = {}
    for size in (nbytes / 10, nbytes):
        make_zarr(store, tiff, make_tiff(tiff, size))
        for source in (tiff, store):
            run = level(source, target, "--memory", memory)
            check = usage(*STREAMLEV, "verify", source, target, "--memory", memory)
            ratio = run.seconds / tenths.setdefault(source, run.seconds)
            print(
                f"| {source.suffix[1:]} | {size / 1e9:.2f} | {run.seconds:.1f} | {ratio:.1f} |"
                f" {run.peak_memory / 1e6:.0f} | {check.seconds:.1f} |"
                f" {check.peak_memory / 1e6:.0f} |",
                flush=True,
            )
            shutil.rmtree(target)
        shutil.rmtree(store)
    print(f"\nuint16 to OME-Zarr under `--memory {memory}`.\n")


def beside_simpleitk(folder, nbytes):
    source, target = folder / "in.tif", folder / "out.tif"
    shape = make_tiff(source, nbytes)
    runs = {
        "streamlev": level(source, target),
        "SimpleITK": usage(sys.executable, "-c", PEER, source, target),
    }
    print("| tool | seconds | × streamlev | peak MB |\n|---|--:|--:|--:|")
    for name, run in runs.items():
        ratio = run.seconds / runs["streamlev"].seconds
        print(f"| {name} | {run.seconds:.1f} | {ratio:.1f} | {run.peak_memory / 1e6:.0f} |")
    print(f"\n{'×'.join(map(str, shape))} uint16, TIFF to TIFF, start-up included, on all cores.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=4)
    parser.add_argument("--memory", default="1GB")
    parser.add_argument("--peer-megabytes", type=float, default=400)
    parser.add_argument("--folder")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as name:
        folder = Path(name)
        # Kernels compile on first use, which is not what is measured.
        make_tiff(folder / "warm.tif", 2e6)
        level(folder / "warm.tif", folder / "warmed.tif", "--chunks", 64)
        usage(*STREAMLEV, "verify", folder / "warm.tif", folder / "warmed.tif")
        if arguments.gigabytes:
            out_of_core(folder, arguments.gigabytes * 1e9, arguments.memory)
        if arguments.peer_megabytes:
            beside_simpleitk(folder, arguments.peer_megabytes * 1e6)


if __name__ == "__main__":
    main()
