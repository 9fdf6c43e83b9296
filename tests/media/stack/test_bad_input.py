"""Damage is an error that names the file and the place, and leaves nothing behind."""

import os
import zlib

import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from streamlev import InputError, Recipe, Resources, simplify_stack
from streamlev.media.stack import open_labelled
from tests.support.stack_makers import noise, write_ome_set, write_tiff
from tests.support.stack_readers import contents

SAMPLES = noise((9, 24, 30), "uint16")


@pytest.fixture
def refused(tmp_path):
    def run(source, message, target="out.ome.zarr", recipe=None, **options):
        before = set(tmp_path.rglob("*")), contents(tmp_path)
        with pytest.raises(InputError, match=message) as error:
            simplify_stack(source, tmp_path / target, recipe, **options)
        assert "\n" not in str(error.value)
        assert (set(tmp_path.rglob("*")), contents(tmp_path)) == before

    return run


def pages_one_by_one(path):
    with tifffile.TiffWriter(path) as tiff:
        for plane in SAMPLES:
            tiff.write(plane, metadata=None)


WRITERS = {
    "shaped.tif": lambda path: write_tiff(path, SAMPLES),
    "coded.tif": lambda path: write_tiff(path, SAMPLES, compression="zlib", metadata=None),
    "pages.tif": pages_one_by_one,
    "imagej.tif": lambda path: write_tiff(path, SAMPLES, imagej=True),
    "one-ifd.tif": lambda path: write_tiff(path, SAMPLES, imagej=True, truncate=True),
    "one-shaped-ifd.tif": lambda path: write_tiff(path, SAMPLES, truncate=True),
    "in.ome.tif": lambda path: write_tiff(path, SAMPLES, tile=(16, 16)),
    "in.npy": lambda path: np.save(path, SAMPLES),
    "in.mrc": lambda path: mrcfile.write(path, SAMPLES),
    "in.png": lambda path: Image.fromarray(SAMPLES[0]).save(path),
    "in.jpg": lambda path: Image.fromarray(noise((40, 50))).save(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_anywhere_is_never_misread(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path)
    size = path.stat().st_size
    for length in [*range(size - 40, 0, -size // 37), 9, 0]:
        os.truncate(path, length)
        with pytest.raises(InputError, match=name):
            open_labelled(path).read()


def test_corrupt_tiff_strip(tmp_path, refused):
    path = write_tiff(tmp_path / "in.tif", SAMPLES, compression="zlib", rowsperstrip=8)
    with tifffile.TiffFile(path) as tiff:
        offset = tiff.pages[4].dataoffsets[2]
    with path.open("r+b") as file:
        file.seek(offset + 20)
        file.write(bytes(30))
    refused(path, r"in\.tif: page 4, strip 2 cannot be read")


def test_tiff_strip_that_decodes_short(tmp_path, refused):
    strips = [zlib.compress(rows.tobytes()) for rows in (SAMPLES[0, :12], SAMPLES[0, 12:20])]
    layout = {"shape": (24, 30), "dtype": "uint16", "rowsperstrip": 12, "compression": "zlib"}
    refused(write_tiff(tmp_path / "in.tif", iter(strips), **layout), "page 0, strip 1")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compressors": None},
        {"compressors": zarr.codecs.BloscCodec(cname="lz4")},
        {"zarr_format": 2, "compressors": {"id": "blosc", "cname": "lz4"}},
        {"shards": (3, 12, 30), "chunks": (3, 6, 10)},
    ],
)
def test_corrupt_zarr_chunk(tmp_path, refused, options):
    zarr.create_array(tmp_path / "in.zarr", data=SAMPLES, **{"chunks": (3, 12, 30), **options})
    key = "2.1.0" if "zarr_format" in options else "c/2/1/0"
    chunk = tmp_path / "in.zarr" / key
    os.truncate(chunk, chunk.stat().st_size - 20)
    refused(tmp_path / "in.zarr", rf"in\.zarr: chunk {key}, at \(6, 12, 0\)")


@pytest.mark.parametrize("gone", [0, 3, 8])
def test_missing_file_of_a_set(tmp_path, refused, gone):
    files = write_ome_set(tmp_path / "set", SAMPLES)
    files[gone].unlink()
    for source in (files[1], tmp_path / "set"):
        refused(source, f"lacks {files[gone].name}")


def test_truncated_file_of_a_set(tmp_path, refused):
    files = write_ome_set(tmp_path / "set", SAMPLES)
    for length in (files[3].stat().st_size - 10, 4):
        os.truncate(files[3], length)
        refused(files[0], files[3].name)


@pytest.mark.parametrize("odd", [SAMPLES[0, :-1], SAMPLES[0].astype(np.uint8)])
def test_unequal_slices(tmp_path, refused, odd):
    planes = [*SAMPLES[:4], odd, *SAMPLES[4:]]
    (tmp_path / "in").mkdir()
    with tifffile.TiffWriter(tmp_path / "in.tif") as tiff:
        for z, plane in enumerate(planes):
            write_tiff(tmp_path / f"in/{z}.tif", plane)
            tiff.write(plane, metadata=None)
    refused(tmp_path / "in", r"4\.tif is \(\d+, 30\) uint")
    refused(tmp_path / "in.tif", r"in\.tif: page 4 is")


def test_nan_in_the_marker(tmp_path, refused):
    samples = SAMPLES.astype(np.float32)
    samples[7, 20, 3] = np.nan
    np.save(tmp_path / "nan.npy", samples)
    message, resources = r"nan\.npy holds NaN at z=7, y=20, x=3", Resources(chunks=16)
    refused(SAMPLES, message, marker_from=tmp_path / "nan.npy", resources=resources)


def test_unusable_sources(tmp_path, refused):
    (tmp_path / "empty").mkdir()
    (tmp_path / "empty.zarr").mkdir()
    zarr.create_group(tmp_path / "group.zarr")
    for name in ("text.tif", "text.mrc", "text.npy", "text.png", "text.txt"):
        (tmp_path / name).write_text("no image\n" * 200)
    np.save(tmp_path / "complex.npy", np.zeros((4, 4), complex))
    np.save(tmp_path / "none.npy", np.zeros((0, 4)))
    np.save(tmp_path / "huge.npy", np.full((4, 4), 1 << 40))
    for source in [*tmp_path.iterdir(), tmp_path / "absent.tif", tmp_path / "absent.zarr"]:
        refused(source, source.name)


def test_wrong_usage(refused):
    refused(SAMPLES, "must have one shape", marker_from=SAMPLES[1:])
    refused(SAMPLES, "replaces --sigma", recipe=Recipe(sigma=1), marker_from=SAMPLES)
    refused(SAMPLES, "no time", across_time=True)
    refused(noise((2, 3, 4, 5)), "three in all", axes="TZYX", across_time=True)
    refused(SAMPLES, "give --memory", resources=Resources(memory="10MB"))
    refused(SAMPLES, "unknown format", "out.xyz")
    refused(SAMPLES, "one grey or colour plane", "out.png")
    refused(SAMPLES[0], "lossy", "out.jpg")
    refused(SAMPLES.astype(np.int32), "MRC holds", "out.mrc")
    refused(SAMPLES, "no folder", "absent/out.tif")


def test_overwrite_spares_inputs_and_other_folders(tmp_path, refused):
    source = write_tiff(tmp_path / "in.tif", SAMPLES)
    for name in ("thesis.zarr", "raw"):
        (tmp_path / name).mkdir()
        write_tiff(tmp_path / name / "0.tif", SAMPLES[0])
        refused(source, "is a folder", name, overwrite=True)
    zarr.create_group(tmp_path / "climate.zarr").create_array("rain", data=SAMPLES)
    for name in ("array.zarr", "image.ome.zarr", "slices"):
        simplify_stack(source, tmp_path / name)
        (tmp_path / name / "notes.txt").write_text("mine")
    for name in ("climate.zarr", "array.zarr", "image.ome.zarr", "slices"):
        refused(source, "is a folder", name, overwrite=True)
    refused(source, "is the input", "in.tif", overwrite=True)
    files = write_ome_set(tmp_path / "set", SAMPLES)
    refused(files[0], "is the input", files[4], overwrite=True)


@pytest.mark.parametrize("name", ["out.ome.zarr", "out.zarr", "out.tif", "out"])
def test_overwrite_replaces_an_earlier_output(tmp_path, refused, name):
    simplify_stack(SAMPLES, tmp_path / name)
    refused(SAMPLES, "--overwrite", name)
    simplify_stack(SAMPLES[:4], tmp_path / name, overwrite=True)
    assert open_labelled(tmp_path / name).array.shape == SAMPLES[:4].shape


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("emd.map.gz", "unpack it"),
        ("slices.tar.gz", "unpack it"),
        ("head.mgh.gz", "convert it"),
        ("clip.mkv", "streamlev video"),
    ],
)
def test_a_format_that_is_not_read_gets_advice_that_helps(tmp_path, refused, name, advice):
    (tmp_path / name).write_bytes(b"data")
    refused(tmp_path / name, advice)
