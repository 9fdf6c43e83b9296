"""`audit` on the output of a real learned denoiser, and its time beside the denoising.

python -m benchmarks.audit learned FOLDER    FOLDER has what noise2void.py made, as NAME.tif
python -m benchmarks.audit speed             Linux only; it needs 4 GB of temporary files
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile

import streamlev
from benchmarks import stack
from benchmarks.denoise import header, psnr, read, row
from benchmarks.measuring import STREAMLEV, usage
from tests.support.objects import is_found, spot

# `usage` takes any other status for a failure, and 1 only means that there are findings.
ALLOWING_FINDINGS = "sh", "-c", '"$@"; [ $? -le 1 ]', "sh"


def learned(folder):
    header("image", "findings", "added spot found", "dB", "dB through --marker-from")
    for path in sorted(Path(folder).glob("*.tif")):
        raw, truth = read(f"{path.stem}_noisy"), read(f"{path.stem}_truth")
        found = streamlev.audit(raw, result := tifffile.imread(path))
        centre = np.floor_divide(raw.shape, 2)
        added = 2 * found.channels[0]["noise"] * spot(raw.shape, centre, 4)
        is_caught = is_found(streamlev.audit(raw, result + added), centre, 1, 4)
        marker = found.channels[0]["gain"] * result + found.channels[0]["offset"]
        mended = streamlev.denoise(raw, marker_from=marker, dtype="float32")
        scores = (psnr(each, truth, fit=True) for each in (result, mended))
        row(path.stem, str(len(found.findings)), str(is_caught), *scores)


def speed():
    with tempfile.TemporaryDirectory() as name:
        _, store = stack.make_inputs(Path(name), 1 << 30)
        result, options = Path(name, "out.zarr"), ("--memory", stack.MEMORY, "--quiet")
        runs = {
            "denoise": usage(*STREAMLEV, "stack", store, result, "--preset", "denoise", *options),
            "audit": usage(*ALLOWING_FINDINGS, *STREAMLEV, "audit", store, result, *options),
        }
    header("1 GiB of uint16", "seconds", "CPU seconds", "peak MB")
    for name, run in runs.items():
        row(name, run.seconds, run.cpu_seconds, f"{run.peak_memory / 1e6:.0f}")


if __name__ == "__main__":
    {"learned": learned, "speed": speed}[sys.argv[1]](*sys.argv[2:])
