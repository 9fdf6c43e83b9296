"""`level` beside SimpleITK, DIPlib and a plain copy, each on one core.

python -m benchmarks.kernel
"""

from functools import partial
from itertools import islice

import av
import diplib
import numpy as np
import SimpleITK
import tifffile

import streamlev
from benchmarks.measuring import best_seconds, corpus
from tests.support.leveling_cases import spiral


def luma(path, frames=48):
    with av.open(path) as container:
        decoded = islice(container.decode(video=0), frames)
        return np.stack([frame.to_ndarray()[: frame.height] for frame in decoded])


def cases(folder):
    ct = tifffile.imread(folder / "stacks/stent_ct.tif")
    noisy = (ct + np.random.default_rng(0).normal(0, 20, ct.shape)).astype(np.float32)
    volumes = {
        **{path.stem: luma(path) for path in sorted(folder.glob("quality/*.mkv"))},
        "bikes": luma(folder / "speed/bikes.mp4"),
        "graffiti 1080p": luma(folder / "speed/graffiti_1080p60.mp4", 12),
        "stent CT": ct,
        "stent CT with noise": noisy,
    }
    for name, volume in volumes.items():
        yield name, volume, streamlev.markers.gaussian(volume, 2)
    for dtype in (np.uint8, np.uint16):
        yield "spiral", *spiral(1024, dtype)


def with_simpleitk(reference, marker):
    """The leveling as two reconstructions. Only they are timed, not the set-up."""
    f, m = map(SimpleITK.GetImageFromArray, (reference, marker))
    cross = [1] * reference.ndim, SimpleITK.sitkCross
    under = SimpleITK.Minimum(SimpleITK.GrayscaleDilate(m, *cross), f)
    eroded = SimpleITK.GrayscaleErode(m, *cross)

    def run():
        opened = SimpleITK.ReconstructionByDilation(under, f)
        return SimpleITK.ReconstructionByErosion(SimpleITK.Maximum(eroded, opened), opened)

    return run


def with_diplib(reference, marker):
    return partial(diplib.Leveling, diplib.Image(reference, None), diplib.Image(marker, None), 1)


def video_speed():
    """Millions of voxels a second, on one clip."""
    reference = luma(corpus() / "quality/desk.mkv")
    run = partial(streamlev.level, reference, streamlev.markers.gaussian(reference, 2))
    return reference.size / best_seconds(run, 10) / 1e6


def main():
    SimpleITK.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
    diplib.SetNumberOfThreads(1)
    print("| data | type | streamlev | SimpleITK | DIPlib | × faster peer | × a copy's time |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for name, reference, marker in cases(corpus()):
        ours = best_seconds(partial(streamlev.level, reference, marker), 5)
        peers = [best_seconds(peer(reference, marker), 2) for peer in (with_simpleitk, with_diplib)]
        copy = best_seconds(reference.copy, 5)
        speeds = " | ".join(f"{reference.size / s / 1e6:.1f}" for s in (ours, *peers))
        ratios = f"{min(peers) / ours:.1f} | {ours / copy:.0f}"
        print(f"| {name} | {reference.dtype} | {speeds} | {ratios} |", flush=True)
    print("\nSpeeds are millions of voxels a second.")


if __name__ == "__main__":
    main()
