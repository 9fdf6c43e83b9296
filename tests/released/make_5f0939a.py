"""Makes `5f0939a.zip`: what that release stored. Run it with that release installed.

    python tests/released/make_5f0939a.py tests/released/5f0939a.zip

A zip file rounds modification times, on which batch records depend, so `times.json` has them.
"""

import json
import subprocess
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
from streamlev.errors import Terminated

VIDEO = 'inputs = "in/clip.mp4"\noutput = "out/{job}.mp4"\n'
JOBS = {
    "default": VIDEO,
    "fast": VIDEO + "recipe = { preset = 'fast', max_error = 'none' }\n"
    "video = { codec = 'x264', crf = 30, start = 0.04, encoder_option = { preset = 'fast' } }",
    "strong": VIDEO + "recipe.preset = 'strong'",
    "cartoon": VIDEO + "recipe.preset = 'cartoon'",
    "stacks": 'inputs = ["in/*.npy", "in/*.tif", "in/*.zarr"]\noutput = "out/{stem}.ome.zarr"',
    "slices": 'inputs = "in/array.npy"\noutput = "out/slices/"\nstack.axes = "ZYX"\n'
    "recipe = { marker = 'median', radius = [0, 1, 1], slope = 3 }",
}


def command(*arguments):
    subprocess.run([sys.executable, "-m", "streamlev", *arguments], check=True)


def make_inputs():
    Path("in").mkdir()
    random = np.random.default_rng(0)
    volume = random.integers(0, 200, (4, 8, 8), np.uint8)
    np.save("in/array.npy", volume)
    tifffile.imwrite("in/pages.ome.tif", volume, metadata={"axes": "ZYX"})
    for name in ("in/labelled.ome.zarr", "cells.ome.zarr"):
        streamlev.simplify_stack(volume, name, streamlev.Recipe(sigma=0.1), axes="ZYX")
    zarr.create_group("in/labelled.ome.zarr/labels", attributes={"ome": {"labels": ["cells"]}})
    Path("cells.ome.zarr").rename("in/labelled.ome.zarr/labels/cells")
    with av.open("in/clip.mp4", "w") as container:
        stream = container.add_stream("libx264", 25, width=16, height=16)
        for samples in random.integers(100, 120, (6, 24, 16), np.uint8):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(samples, "yuv420p")))
        container.mux(stream.encode())


def leave_unfinished():
    def stop(stage, done, total, unit):
        if stage == "writing" or (unit == "frames" and done == 5):
            raise Terminated

    for kind in ("stack", "video"):
        Path("unfinished", kind).mkdir(parents=True)
    with suppress(Terminated):
        streamlev.simplify_stack("in/array.npy", "unfinished/stack/a.npy", progress=stop)
    with suppress(Terminated):
        recipe = streamlev.Recipe(segment=2)
        streamlev.simplify_video("in/clip.mp4", "unfinished/video/a.mp4", recipe, progress=stop)


def main(archive):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        make_inputs()
        for name, text in JOBS.items():
            Path(f"{name}.toml").write_text(f"version = 1\n{text.replace('{job}', name)}\n")
            command("run", f"{name}.toml", "--workers", "1")
        command("stack", "in/array.npy", "out/plain.zarr")
        command("stack", "in/array.npy", "out/old.ome.zarr", "--ome-zarr-version", "0.4")
        command("scales", "in/array.npy", "out/scales/")
        leave_unfinished()
        files = sorted(path for path in Path().rglob("*") if path.is_file())
        with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
            for path in files:
                data = path.read_bytes()
                if path.name.endswith(".report.json"):
                    data = data.replace(folder.encode(), b"/data")
                packed.writestr(path.as_posix(), data)
            times = {path.as_posix(): path.stat().st_mtime_ns for path in files}
            packed.writestr("times.json", json.dumps(times))


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
