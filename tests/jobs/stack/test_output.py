"""Outputs that are written box by box, or as their chunks are leveled."""

import numpy as np
import pytest
import zarr

from streamlev import Recipe, Resources, simplify, simplify_stack
from streamlev.media.stack import open_labelled, write_stack
from streamlev.media.stack.formats.zarr.array import NewArray, ZarrArray
from streamlev.media.stack.raw import RawArray
from tests.support.jobs import write_in_boxes
from tests.support.stack_makers import noise
from tests.support.stack_readers import USES_MRCFILE


@pytest.fixture
def writes(monkeypatch):
    """Gets an entry for each run of a raw file, and for each zarr file, that is written."""
    made, runs, encode = [], RawArray._runs, NewArray._encode

    def counted_runs(*arguments):
        made.extend(found := list(runs(*arguments)))
        return found

    monkeypatch.setattr(RawArray, "_runs", counted_runs)
    monkeypatch.setattr(NewArray, "_encode", lambda *a: made.append(a[:2]) or encode(*a))
    return made


@pytest.mark.parametrize("name", ["o.tif", "o.npy", "o.mrc", "o.nii", "o.zarr", "o.ome.zarr"])
@USES_MRCFILE
def test_no_shape_makes_a_writer_write_in_crumbs(tmp_path, name, writes):
    rng = np.random.default_rng(0)
    for number in range(8):
        axes = rng.choice(
            ["YX", "ZYX"] + ["YXS", "ZYXS", "ZCYX"] * (name not in ("o.mrc", "o.nii"))
        )
        sizes = {"Z": rng.integers(2, 6), "C": 2, "Y": rng.integers(99, 400), "S": 3}
        shape = tuple(int(sizes.get(letter, rng.integers(2, 700))) for letter in axes)
        stack = open_labelled(np.zeros(shape, np.int16), axes=str(axes))
        writes.clear()
        write_in_boxes(stack, tmp_path / f"{number}{name}", int(rng.integers(10**4, 10**6)))
        assert 0 < len(writes) <= 12 + stack.nbytes / 4096, shape


def test_the_pyramid_is_written_as_the_chunks_are_leveled(tmp_path, writes):
    samples, recipe = noise((135, 270)), Recipe(sigma=1)
    source = open_labelled(zarr.create_array(tmp_path / "in.zarr", data=samples, chunks=(16, 16)))
    before_pyramid = []

    def progress(stage, *_):
        if stage == "pyramid level 1":
            before_pyramid.append({array.location[-1] for array, _ in writes})

    target, resources = tmp_path / "out.ome.zarr", Resources(chunks=(64, 80))
    simplify_stack(tmp_path / "in.zarr", target, recipe, resources=resources, progress=progress)
    assert before_pyramid[0] >= {"0", "1", "2"}
    assert len({(array.location, str(piece)) for array, piece in writes}) == len(writes)

    leveled = open_labelled(simplify(source.read(), recipe))
    write_stack(leveled, tmp_path / "whole", name="whole.ome.zarr")
    for level in "0123":
        assert np.array_equal(zarr.open(target / level), zarr.open(tmp_path / "whole" / level))


@pytest.mark.parametrize("dtype", ["bool", "uint8", ">i2", "float32"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compressors": zarr.codecs.BloscCodec()},
        {"zarr_format": 2},
        {"zarr_format": 2, "order": "F"},
        {"filters": [zarr.codecs.TransposeCodec(order=(1, 0))]},
        {"serializer": zarr.codecs.BytesCodec(endian="big")},
    ],
)
def test_direct_reading_of_chunk_files_agrees_with_zarr(tmp_path, dtype, options):
    layout = {"shape": (21, 30), "chunks": (8, 8), "dtype": dtype, "fill_value": 1}
    stored = zarr.create_array(tmp_path, name="image", **layout, **options)
    stored[:14] = np.arange(14 * 30).reshape(14, 30) % 7
    box = slice(3, 21), slice(5, 29)
    assert np.array_equal(ZarrArray(stored, "image")[box], stored[box])
