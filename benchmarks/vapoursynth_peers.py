"""MVTools Degrain3 and V-BM3D, for `benchmarks.compression`.

VapourSynth needs a newer Python than streamlev does, so this file runs by itself, in any Python
that has numpy, vapoursynth, vapoursynth-mvtools and vapoursynth-bm3d:

    python vapoursynth_peers.py degrain3|vbm3d STRENGTH IN.npz OUT.npz

Each file holds the planes of an 8-bit clip as (frames, y, x) arrays: one for grey, three for 4:2:0.
"""

import sys

import numpy as np
import vapoursynth as vs

core = vs.core


def degrain3(clip, thsad):
    # With the default scene cut thresholds, strong noise counts as a cut and nothing is filtered.
    never_a_cut = {"thscd1": 16320, "thscd2": 255}
    levels = core.mv.Super(clip, pel=2, sharp=2)
    vectors = [
        core.mv.Analyse(levels, isb=is_backward, delta=delta, blksize=16, overlap=8)
        for delta in (1, 2, 3)
        for is_backward in (True, False)
    ]
    return core.mv.Degrain3(clip, levels, *vectors, thsad=int(thsad), **never_a_cut)


def vbm3d(clip, sigma):
    """Both passes, on each plane as a grey clip."""
    settings = {"sigma": sigma, "radius": 3, "profile": "lc"}

    def one_plane(grey):
        basic = core.bm3d.VBasic(grey, **settings).bm3d.VAggregate(radius=3)
        basic = core.resize.Point(basic, format=grey.format)
        return core.bm3d.VFinal(grey, basic, **settings).bm3d.VAggregate(radius=3)

    greys = [core.std.ShufflePlanes(clip, n, vs.GRAY) for n in range(clip.format.num_planes)]
    planes = [core.resize.Point(one_plane(grey), format=vs.GRAY8) for grey in greys]
    return core.std.ShufflePlanes(planes, [0, 0, 0], vs.YUV) if len(planes) > 1 else planes[0]


def as_clip(planes):
    count, height, width = planes[0].shape
    form = vs.YUV420P8 if len(planes) > 1 else vs.GRAY8
    blank = core.std.BlankClip(width=width, height=height, length=count, format=form)

    def filled(n, f):
        frame = f.copy()
        for number, plane in enumerate(planes):
            np.asarray(frame[number])[:] = plane[n]
        return frame

    return core.std.ModifyFrame(blank, blank, filled)


if __name__ == "__main__":
    name, strength, source, target = sys.argv[1:]
    peer = {"degrain3": degrain3, "vbm3d": vbm3d}[name]
    result = peer(as_clip(list(np.load(source).values())), float(strength))
    frames = [[np.array(plane) for plane in frame] for frame in result.frames()]
    np.savez(target, *map(np.array, zip(*frames, strict=True)))
