"""A job in many chunks decodes a compressed input at most twice."""

import math

import numpy as np
import pytest

from streamlev import Recipe, Resources, simplify_stack
from streamlev.media.stack import open_labelled, write_stack
from streamlev.media.stack.formats.hdf5.array import Hdf5Array
from streamlev.media.stack.formats.medical import gzipped
from tests.support.formats import samples, write_hdf5

VOLUME = samples((48, 64, 64))
GAUSSIAN, DENOISE = Recipe(sigma=2), Recipe(preset="denoise")
IN_CHUNKS = Resources(workers=2, chunks=(16, 32, 32))


@pytest.mark.parametrize("recipe", [GAUSSIAN, DENOISE])
@pytest.mark.parametrize("name", ["in.nii.gz", "in.nrrd"])
def test_gzip(tmp_path, monkeypatch, name, recipe):
    write_stack(open_labelled(VOLUME), tmp_path / name)
    counts, decode = [], gzipped._Cursor.decode

    def counted(*arguments):
        counts.append(len(data := decode(*arguments)))
        return data

    monkeypatch.setattr(gzipped._Cursor, "decode", counted)
    simplify_stack(tmp_path / name, tmp_path / f"out{name}", recipe, resources=IN_CHUNKS)
    assert 1 <= sum(counts) / open_labelled(tmp_path / name).array.end <= 2


# The noise sample is all of so small a stack, in slabs of 8 planes. Deeper chunks would be decoded
# once for each slab, so the denoiser is counted on planes only.
@pytest.mark.parametrize(
    ("chunks", "recipe"),
    [((1, 64, 64), DENOISE), *((c, GAUSSIAN) for c in [(1, 64, 64), (12, 12, 12), (48, 8, 8)])],
)
def test_hdf5(tmp_path, monkeypatch, chunks, recipe):
    path = write_hdf5(tmp_path / "in.h5", {"data": VOLUME}, compression="gzip", chunks=chunks)
    boxes, read = [], Hdf5Array.__getitem__
    monkeypatch.setattr(Hdf5Array, "__getitem__", lambda a, box: boxes.append(box) or read(a, box))
    simplify_stack(path, tmp_path / "out.npy", recipe, resources=IN_CHUNKS)
    times = np.zeros([math.ceil(n / side) for n, side in zip(VOLUME.shape, chunks, strict=True)])
    for box in boxes:
        sides = zip(box, chunks, strict=True)
        times[tuple(slice(s.start // side, math.ceil(s.stop / side)) for s, side in sides)] += 1
    assert 1 <= times.min() <= times.max() <= 2
