"""The markers beside SciPy's filters, on one core, in nanoseconds a voxel."""

import time
from functools import partial

import numpy as np
import tifffile
from scipy import ndimage

from benchmarks.measuring import corpus
from streamlev import markers

CASES = {
    "gaussian, sigma 2": (
        partial(markers.gaussian, sigma=2),
        partial(ndimage.gaussian_filter, sigma=2, mode="nearest"),
    ),
    "median, radius 1": (
        partial(markers.median, radius=1),
        partial(ndimage.median_filter, size=3, mode="nearest"),
    ),
    **{
        f"opening by a box, radius {radius}": (
            partial(markers.opening, radius=radius),
            partial(ndimage.grey_opening, size=2 * radius + 1, mode="nearest"),
        )
        for radius in (2, 8, 24)
    },
}


def cost(build, volume, repeats):
    def once():
        began = time.process_time()
        build(volume)
        return time.process_time() - began

    return min(once() for _ in range(repeats)) / volume.size * 1e9


def main():
    ct = tifffile.imread(corpus() / "stacks/stent_ct.tif")[:128]
    shades = (ct - ct.min()) / np.ptp(ct)
    print("| marker | dtype | streamlev | SciPy | times as fast |\n|---|---|---|---|---|")
    for name, (ours, theirs) in CASES.items():
        for dtype in ("uint8", "uint16", "float32"):
            volume = (255 * shades).astype(dtype)
            mine, peer = cost(ours, volume, 5), cost(theirs, volume, 2)
            print(f"| {name} | {dtype} | {mine:.1f} | {peer:.1f} | {peer / mine:.1f} |")


if __name__ == "__main__":
    main()
