"""Makes `2c52301.zip`: what that release computed and left unfinished. Run it with that release.

    python tests/released/make_2c52301.py tests/released/2c52301.zip

A zip file rounds modification times, on which resuming depends, so `times.json` has them.
"""

import hashlib
import json
import pickle
import sys
import tempfile
import zipfile
from contextlib import chdir, suppress
from pathlib import Path

import av
import numpy as np
import tifffile
import zarr

import streamlev
from streamlev import Recipe, Resources
from streamlev.engine.stack import level
from streamlev.errors import Terminated

STACK_RECIPES = [
    {},
    {"preset": "denoise"},
    {"preset": "denoise", "strength": 0.5, "connectivity": 3},
    {"preset": "denoise", "marker": "median"},
    {"preset": "cartoon"},
    {"preset": "none"},
    {"sigma": (1, 2, 1.5), "slope": 3, "max_error": 5, "connectivity": 2},
    *({"marker": name, "slope": 2} for name in ("median", "lowered", "raised", "denoised")),
    *({"marker": name, "element": "disk"} for name in ("opening", "closing", "alternating")),
]
ARRAY_RECIPES = [{"marker": name} for name in ("area", "volume", "dynamics", "motion", "temporal")]
VIDEO_RECIPES = [
    *({"preset": name} for name in ("clean", "fast", "strong", "cartoon", "none")),
    {"marker": "temporal", "exact": True},
    {"marker": "raised", "height": 200, "max_error": "none"},
    {"sigma": 1, "window": 3, "segment": 5},
]
SLOPED = {"recipe": Recipe(sigma=1, slope=4)}
# Each output, with its source, its keywords, and the progress report at which it is stopped.
UNFINISHED = {
    "flat.zarr": ("in.zarr", {}, ("round 2", 0)),
    **{
        f"clean.{suffix}": ("in.zarr", SLOPED, ("round 1", 2))
        for suffix in ("ome.zarr", "tif", "npy", "nii", "mrc", "nii.gz")
    },
    "marked.npy": ("in.zarr", {"marker_from": "marker.npy", "axes": "ZYX"}, ("round 2", 0)),
    "series.ome.zarr": ("two.ome.tif", {"series": "all"} | SLOPED, ("round 1", 0)),
}
UNFINISHED_VIDEOS = {
    "segments.mp4": Recipe(marker="median", segment=4),
    "auto.mp4": Recipe(preset="auto", marker="median", segment=4),
    "motion.mp4": Recipe(preset="fast", segment=4),
    "auto_motion.mp4": Recipe(preset="auto", segment=4),
}


def make_inputs():
    random = np.random.default_rng(0)
    z, y, x = np.indices((24, 48, 48))
    scene = 60 + 50 * ((z - 12) ** 2 + (y - 20) ** 2 + (x - 26) ** 2 < 120)
    volume = (scene + random.integers(0, 8, scene.shape)).astype(np.uint8)
    zarr.create_array("in.zarr", data=volume, chunks=(8, 48, 48))
    np.save("marker.npy", scene.astype(np.uint8))
    with tifffile.TiffWriter("two.ome.tif") as tiff:
        for part in (volume[:5, :16, :16], volume[9:15, :20, :20]):
            tiff.write(part, photometric="minisblack", metadata={"axes": "ZYX"})
    with av.open("clip.mp4", "w") as container:
        stream = container.add_stream("libx264", 25, {"crf": "10"}, width=48, height=32)
        for samples in volume[:10]:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(samples, "yuv420p")))
        container.mux(stream.encode())


def digests():
    """A digest of the samples that each recipe gives, through each way in."""
    volume = zarr.open_array("in.zarr")[:]
    floats = np.moveaxis(np.stack([volume[:8], volume[8:16] * 2.5]), 0, -1).astype(np.float32)
    deep = [(frame * np.uint16(4), frame[::2, ::2] * np.uint16(4)) for frame in volume[:10]]
    found = {}

    def note(kind, fields, *arrays):
        samples = b"".join(np.ascontiguousarray(array).tobytes() for array in arrays)
        found[f"{kind} {fields}"] = hashlib.sha256(samples).hexdigest()[:16]

    for fields in STACK_RECIPES:
        recipe = Recipe(**fields)
        streamlev.simplify_stack(floats, "out.npy", recipe, axes="ZYXC", overwrite=True)
        note("stack", fields, np.load("out.npy"))
        note("channels", fields, streamlev.simplify(floats, recipe, axes=(2, 0, 1)))
    for fields in STACK_RECIPES + ARRAY_RECIPES:
        note("array", fields, streamlev.simplify(volume, Recipe(**fields), spacing=(3, 1, 1)))
    for fields in VIDEO_RECIPES:
        note("frames", fields, *streamlev.simplify_frames(volume, Recipe(**fields)))
        planes = streamlev.simplify_frames(deep, Recipe(**fields), depth=10)
        note("10 bits", fields, *(plane for frame in planes for plane in frame))
    Path("out.npy").unlink()
    return found


def run_stack(name, folder, **options):
    source, keywords, _ = UNFINISHED[name]
    resources = Resources(chunks=(8, 48, 48), workers=1)
    return streamlev.simplify_stack(
        source, Path(folder, name), resources=resources, **keywords, **options
    )


def stop_at(*report, skip=0):
    seen = []

    def progress(stage, done, total, unit):
        seen.extend([None] * ((stage, done) == report))
        if len(seen) > skip:
            raise Terminated

    return progress


def leave_unfinished():
    level._SAVE_EVERY_SECONDS, level._SAVING_SHARE = 0, 1e9
    for name, (_, keywords, report) in UNFINISHED.items():
        (folder := Path("unfinished", name)).mkdir(parents=True)
        with suppress(Terminated):
            run_stack(name, folder, progress=stop_at(*report, skip="series" in keywords))
    for name, recipe in UNFINISHED_VIDEOS.items():
        (folder := Path("unfinished", name)).mkdir()
        with suppress(Terminated):
            progress = stop_at("leveling", 9)
            streamlev.simplify_video("clip.mp4", folder / name, recipe, progress=progress)


def objects():
    summary = streamlev.Summary(Recipe(preset="denoise"), 1.5, ("a warning",), {"rounds": 2})
    errors = streamlev.InputError("bad"), streamlev.StreamlevError("failed")
    return [Recipe(sigma=(1, 2), max_error="none"), Resources(memory="2GB"), summary, *errors]


def main(archive):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        make_inputs()
        Path("samples.json").write_text(json.dumps(digests(), indent=0))
        Path("objects.pickle").write_bytes(pickle.dumps(objects()))
        leave_unfinished()
        Path("made.json").write_text(json.dumps({"folder": folder, "pyav": av.__version__}))
        paths = sorted(Path().rglob("*"))
        with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
            for path in paths:
                packed.write(path)
            times = {path.as_posix(): path.stat().st_mtime_ns for path in paths}
            packed.writestr("times.json", json.dumps(times))


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
