"""One denoised plane of a lazy 100 GB stack: its time and peak memory, in a new process.

    python -m benchmarks.lazy

The stack is a zarr array whose chunk files are hard links to a few chunks of a noisy CT, so it
takes little disk. It is opened with `open_stack`, and with Dask's `from_zarr`. The peer blurs the
same plane with dask-image. Times include start-up and measuring the noise.
"""

import argparse
import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
import zarr

from benchmarks.measuring import usage
from benchmarks.stack import CHUNK, planes

SHAPE = (12032, 2048, 2048)
TILE = (256, 256, 256)
PLANE = 6000

WAYS = {
    "denoise(open_stack(...))": "import streamlev as s; a = s.denoise(s.open_stack(path)).data",
    "denoise(from_zarr(...))": "import streamlev as s; a = s.denoise(da.from_zarr(path))",
    "dask-image's blur": "from dask_image.ndfilters import gaussian_filter as blur;"
    " a = blur(da.from_zarr(path), 2)",
}


def make_store(folder):
    codec = zarr.codecs.BloscCodec(cname="lz4", shuffle="shuffle")
    tile = np.stack(list(planes(TILE)))
    zarr.create_array(folder / "tile.zarr", data=tile, chunks=CHUNK, compressors=codec)
    store = folder / "in.zarr"
    array = zarr.create_array(store, shape=SHAPE, dtype=tile.dtype, chunks=CHUNK, compressors=codec)
    for position in np.ndindex(array.cdata_shape):
        (file := Path(store, "c", *map(str, position))).parent.mkdir(parents=True, exist_ok=True)
        file.hardlink_to(Path(folder, "tile.zarr/c", *(str(index % 2) for index in position)))
    return store, array.nbytes


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    runs = parser.parse_args().runs
    with tempfile.TemporaryDirectory() as folder:
        store, nbytes = make_store(Path(folder))
        print(f"{nbytes / 1e9:.0f} GB, {SHAPE}\n\n| | seconds | peak MB |\n|---|--:|--:|")
        for name, code in WAYS.items():
            script = (
                f"import sys, dask.array as da; path = sys.argv[1]; {code}; a[{PLANE}].compute()"
            )
            used = [usage(sys.executable, "-c", script, store) for _ in range(runs)]
            seconds = statistics.median(each.seconds for each in used)
            print(f"| {name} | {seconds:.1f} | {max(u.peak_memory for u in used) / 1e6:.0f} |")


if __name__ == "__main__":
    main()
