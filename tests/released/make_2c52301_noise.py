"""Makes `2c52301_noise.zip`: denoised stacks of that release, whose noise it misjudged.

python tests/released/make_2c52301_noise.py tests/released/2c52301_noise.zip

`noise_version_1.json` has, for the same inputs, the attributes that `denoise` gave an xarray at
commit 21bdeb2, which had the same noise model.
"""

import json
import sys
import tempfile
import zipfile
from contextlib import chdir, suppress
from pathlib import Path

import numpy as np
from scipy import ndimage

import streamlev
from streamlev.engine.stack import level
from streamlev.errors import Terminated

DENOISE = streamlev.Recipe(preset="denoise")
CHUNKS = streamlev.Resources(chunks=(8, 24, 24), workers=1)
KINDS = ("spiky", "soft")


def stop(stage, done, *_):
    if (stage, done) == ("round 1", 2):
        raise Terminated


def make():
    random, (_, y, x) = np.random.default_rng(0), np.indices((8, 48, 48))
    scene, noise = 60 + 50 * (np.hypot(y - 20, x - 26) < 12), random.normal(0, 4, y.shape)
    np.save("spiky.npy", (scene + noise + 9000 * (random.random(y.shape) < 0.004)).astype("u2"))
    np.save("soft.npy", (scene + 8 * ndimage.gaussian_filter(noise, (0, 1, 1))).astype("u1"))
    for kind in KINDS:
        streamlev.simplify_stack(f"{kind}.npy", f"{kind}.tif", DENOISE)
    level._SAVE_EVERY_SECONDS, level._SAVING_SHARE = 0, 1e9
    with suppress(Terminated):
        streamlev.simplify_stack("soft.npy", "out.npy", DENOISE, resources=CHUNKS, progress=stop)


if __name__ == "__main__":
    archive = zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_DEFLATED)
    with archive, tempfile.TemporaryDirectory() as folder, chdir(folder):
        make()
        files = sorted(path for path in Path().rglob("*") if path.is_file())
        for path in files:
            archive.write(path)
        archive.writestr("times.json", json.dumps({str(p): p.stat().st_mtime_ns for p in files}))
        archive.writestr("folder.txt", folder)
