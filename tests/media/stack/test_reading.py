"""Odd but sound files are read as their writers meant them."""

import pickle

import dask.array
import imagecodecs
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from streamlev.errors import InputError
from streamlev.media.stack import open_labelled
from streamlev.media.stack.registry import is_stack
from tests.support.stack_makers import noise, set_ome, write_ngff, write_ome_set, write_tiff
from tests.support.stack_readers import USES_MRCFILE, assert_same


def check(source, expected, letters, **options):
    """The whole array and random boxes are right, in another process's copy too."""
    stack = open_labelled(source, **options)
    assert stack.axes == letters
    assert_same(stack.read(), expected)
    copy, generator = pickle.loads(pickle.dumps(stack.array)), np.random.default_rng(1)
    assert all(1 <= side <= size for side, size in zip(copy.chunks, expected.shape, strict=True))
    for _ in range(4):
        box = tuple(slice(*sorted(generator.choice(n + 1, 2, False).tolist())) for n in copy.shape)
        assert_same(copy[box], expected[box])
    return stack


TIFFS = {
    "three slices": ((3, 20, 30), "uint8", "ZYX", {}),
    "three columns": ((20, 30, 3), "uint8", "ZYX", {}),
    "no metadata": ((4, 20, 30), "uint16", "ZYX", {"metadata": None}),
    "big-endian": ((5, 20, 30), "uint16", "ZYX", {"byteorder": ">", "metadata": None}),
    "BigTIFF": ((5, 20, 30), "float64", "ZYX", {"bigtiff": True}),
    "strips": ((5, 37, 30), "int16", "ZYX", {"compression": "lzw", "rowsperstrip": 8}),
    "predictor": ((2, 37, 30), "float32", "ZYX", {"compression": "zlib", "predictor": True}),
    "tiles": ((3, 37, 50), "uint16", "ZYX", {"tile": (16, 32), "byteorder": ">"}),
    "one column of tiles": ((2, 37, 16), "uint8", "ZYX", {"tile": (16, 16)}),
    "3D tiles": ((20, 37, 50), "uint8", "ZYX", {"tile": (8, 16, 16), "volumetric": True}),
    "one bit": ((2, 20, 13), "bool", "ZYX", {}),
    "float16": ((20, 30), "float16", "YX", {"compression": "zstd"}),
    "RGB": ((20, 30, 3), "uint8", "YXS", {"photometric": "rgb"}),
    "RGBA stack": ((5, 20, 30, 4), "uint16", "ZYXS", {"photometric": "rgb", "compression": "zlib"}),
    "planar RGB": ((3, 20, 30), "uint8", "SYX", {"photometric": "rgb", "planarconfig": "separate"}),
    "one page": ((1, 20, 30), "uint8", "ZYX", {"compression": "zlib"}),
    "OME": ((2, 3, 4, 20, 30), "uint16", "CTZYX", {"ome": True, "metadata": {"axes": "CTZYX"}}),
    "ImageJ": ((2, 3, 4, 20, 30), "uint8", "TZCYX", {"imagej": True}),
    # How ImageJ stores more than 4 GB.
    "ImageJ, one IFD": ((6, 2, 20, 30), "uint16", "ZCYX", {"imagej": True, "truncate": True}),
    "ImageJ, coded": ((6, 2, 20, 30), "uint16", "ZCYX", {"imagej": True, "compression": "zlib"}),
}


@pytest.mark.parametrize(("shape", "dtype", "axes", "options"), TIFFS.values(), ids=TIFFS)
def test_tiff(tmp_path, shape, dtype, axes, options):
    samples = noise(shape, dtype)
    check(write_tiff(tmp_path / "in.TIF", samples, **options), samples, axes)


def test_jpeg_in_tiff(tmp_path):
    path = write_tiff(
        tmp_path / "in.tif",
        noise((50, 70, 3)),
        photometric="rgb",
        compression="jpeg",
        tile=(32, 32),
    )
    check(path, tifffile.imread(path), "YXS")


@pytest.mark.parametrize("metadata", [{}, None])
def test_pages_written_one_by_one_make_one_stack(tmp_path, metadata):
    samples = noise((9, 20, 30))
    with tifffile.TiffWriter(tmp_path / "in.tif") as tiff:
        for z, plane in enumerate(samples):
            tiff.write(plane, metadata=metadata, compression="zlib" if z == 4 else None)
    check(tmp_path / "in.tif", samples, "ZYX")


@pytest.mark.parametrize("ome", [True, False])
def test_pyramid_is_read_at_full_resolution(tmp_path, ome):
    samples = noise((2, 64, 96))
    with tifffile.TiffWriter(tmp_path / "in.tif", ome=ome) as tiff:
        tiff.write(samples, subifds=1, tile=(32, 32), metadata={"axes": "CYX"})
        tiff.write(samples[:, ::2, ::2], subfiletype=1, tile=(32, 32))
    assert not check(tmp_path / "in.tif", samples, "CYX").warnings


def test_thumbnail_is_not_a_slice(tmp_path):
    samples = noise((2, 60, 90))
    with tifffile.TiffWriter(tmp_path / "in.tif") as tiff:
        tiff.write(noise((7, 8)), subfiletype=1, metadata=None)
        tiff.write(samples, metadata=None)
    check(tmp_path / "in.tif", samples, "ZYX")


def test_series_are_named_and_chosen(tmp_path):
    path, images = tmp_path / "in.ome.tif", {"left": noise((8, 9)), "right": noise((6, 7))}
    with tifffile.TiffWriter(path) as tiff:
        for size, (name, samples) in enumerate(images.items(), 1):
            tiff.write(samples, metadata={"Name": name, "PhysicalSizeX": size})
    assert "0 (left), 1 (right)" in check(path, images["left"], "YX").warnings[0]
    for series in (1, "1", "right"):
        stack = check(path, images["right"], "YX", series=series)
        assert (stack.spacing, stack.warnings) == ({"X": 2}, ())
    with pytest.raises(InputError, match=r"no series '2'.*1 \(right\)"):
        open_labelled(path, series="2")


@pytest.mark.parametrize("companion", [False, True])
def test_multi_file_set_opens_from_any_file_or_its_folder(tmp_path, companion):
    samples = noise((12, 8, 9))
    files = write_ome_set(tmp_path / "set", samples, companion)
    for source in (files[0], files[5], tmp_path / "set"):
        stack = check(source, samples, "ZYX")
        assert (stack.spacing, stack.warnings) == ({"Z": 3}, ())
        assert set(map(str, files)) <= set(stack.files)


@pytest.mark.parametrize("mode", ["1", "L", "LA", "RGB", "RGBA", "I;16"])
def test_png(tmp_path, mode):
    shape = (20, 30) if mode in ("1", "L", "I;16") else (20, 30, len(mode))
    samples = noise(shape, {"1": bool, "I;16": "uint16"}.get(mode, "uint8"))
    Image.fromarray(samples).save(tmp_path / "in.png")
    check(tmp_path / "in.png", samples, "YXS"[: samples.ndim])


def test_png_keeps_16_bits_of_colour(tmp_path):
    samples = noise((20, 30, 3), "uint16")
    (tmp_path / "in.png").write_bytes(imagecodecs.png_encode(samples))
    check(tmp_path / "in.png", samples, "YXS")


@pytest.mark.parametrize(
    ("name", "mode", "options"),
    [
        ("in.png", "RGB", {}),
        ("in.png", "RGB", {"bits": 4}),
        ("in.png", "RGBA", {"transparency": 3}),
        ("in.tif", "RGB", {}),
    ],
)
def test_palette_becomes_colour(tmp_path, name, mode, options):
    Image.fromarray(noise((20, 30, 3))).quantize(16).save(tmp_path / name, **options)
    with Image.open(tmp_path / name) as image:
        stack = check(tmp_path / name, np.array(image.convert(mode)), "YXS")
    assert "palette" in stack.warnings[0]


@pytest.mark.parametrize(("mode", "axes"), [("L", "YX"), ("RGB", "YXS"), ("CMYK", "YXS")])
def test_jpeg(tmp_path, mode, axes):
    Image.fromarray(noise((20, 30, 3))).convert(mode).save(tmp_path / "in.jpg", progressive=True)
    with Image.open(tmp_path / "in.jpg") as image:
        check(tmp_path / "in.jpg", np.array(image.convert(mode.replace("CMYK", "RGB"))), axes)


@pytest.mark.parametrize(
    ("samples", "axes"),
    [
        (noise((40,), "int64"), "X"),
        (noise((5, 6, 7), ">f4"), "ZYX"),
        (np.asfortranarray(noise((5, 6, 7))), "ZYX"),
        (noise((1, 1, 5, 6, 7)), "TCZYX"),
    ],
)
def test_npy(tmp_path, samples, axes):
    np.save(tmp_path / "in.npy", samples)
    check(tmp_path / "in.npy", samples, axes)


@pytest.mark.parametrize("dtype", ["int8", ">i2", "uint16", "float16", "float32"])
@pytest.mark.parametrize("axes", ["YX", "ZYX", "TZYX"])
@USES_MRCFILE
def test_mrc(tmp_path, dtype, axes):
    samples = noise((2, 5, 6, 7)[-len(axes) :], dtype)
    mrcfile.write(tmp_path / "in.mrc", samples, voxel_size=(1, 2, 3))
    stack = check(tmp_path / "in.mrc", samples, axes)
    assert stack.spacing == {a: size for a, size in {"X": 1, "Y": 2, "Z": 3}.items() if a in axes}


@USES_MRCFILE
def test_mrc_spacing_follows_the_axis_mapping(tmp_path):
    with mrcfile.new(tmp_path / "in.map", noise((5, 6, 7), "float32")) as mrc:
        mrc.voxel_size = (1, 2, 3)
        mrc.header.mapc, mrc.header.mapr, mrc.header.maps = 3, 1, 2
    assert open_labelled(tmp_path / "in.map").spacing == {"X": 3, "Y": 1, "Z": 2}


@USES_MRCFILE
def test_mrc_from_imod_may_be_unsigned_and_particles_are_no_volume(tmp_path):
    samples = noise((5, 6, 7))
    mrcfile.write(tmp_path / "in.mrcs", samples.view(np.int8))
    with (tmp_path / "in.mrcs").open("r+b") as file:
        file.seek(152)
        file.write(b"IMOD")
    check(tmp_path / "in.mrcs", samples, "TYX")


@pytest.mark.parametrize("suffix", [".tif", ".png"])
def test_slices_go_in_natural_order_without_stray_files(tmp_path, suffix):
    samples = noise((12, 8, 9))
    for z, plane in enumerate(samples, 1):
        Image.fromarray(plane).save(tmp_path / f"scan3_{z}{suffix}")
    for stray in (f"._scan3_1{suffix}", ".DS_Store", "Thumbs.db", "notes.txt"):
        (tmp_path / stray).write_text("no image")
    assert not check(tmp_path, samples, "ZYX").warnings
    (tmp_path / f"scan3_7{suffix}").unlink()
    assert "from 6 to 8" in open_labelled(tmp_path).warnings[0]


def test_channels_in_slice_names_are_channels(tmp_path):
    samples = noise((3, 2, 8, 9))
    for z, c in np.ndindex(3, 2):
        write_tiff(tmp_path / f"cell_z{z}_ch{c:02}.tif", samples[z, c])
    check(tmp_path, samples, "ZCYX")
    (tmp_path / "cell_z1_ch01.tif").unlink()
    with pytest.raises(InputError, match="6 files, and there are 5"):
        open_labelled(tmp_path)


@pytest.mark.parametrize(
    ("options", "axes"),
    [
        ({"zarr_format": 2, "order": "F"}, "ZYX"),
        ({"zarr_format": 2, "attributes": {"_ARRAY_DIMENSIONS": ["time", "lat", "lon"]}}, "TYX"),
        ({"dimension_names": ["band", "y", "x"], "shards": (4, 8, 10)}, "CYX"),
        ({"dimension_names": ["x", "y", "z"], "compressors": zarr.codecs.BloscCodec()}, "XYZ"),
        ({"dimension_names": ["angle", "y", "x"]}, "AYX"),
    ],
)
def test_plain_zarr(tmp_path, options, axes):
    samples = noise((5, 9, 11), ">u2")
    array = zarr.create_array(tmp_path / "in", data=samples, chunks=(2, 4, 5), **options)
    assert check(tmp_path / "in", samples, axes).array.chunks == (2, 4, 5)
    check(array, samples, axes)


def test_arrays_in_memory():
    samples = noise((5, 9, 11))
    check(samples, samples, "ZYX")
    check(dask.array.from_array(samples, (2, 4, 5)), samples, "CYX", axes="cyx")
    check(zarr.create_array({}, data=samples), samples, "ZYX")


@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_plate_and_single_level(tmp_path, version):
    samples = noise((2, 2, 8, 10))
    plate = zarr.create_group(tmp_path / "in.zarr", zarr_format=2 if version == "0.4" else 3)
    set_ome(plate, {"plate": {"wells": [{"path": "A/1"}, {"path": "B/1"}]}})
    for row, image in zip("AB", samples, strict=True):
        set_ome(plate.create_group(f"{row}/1"), {"well": {"images": [{"path": "0"}]}})
        write_ngff(tmp_path / f"in.zarr/{row}/1/0", [image, image[:, ::2, ::2]], "cyx", version)
    assert "0 (A/1/0), 1 (B/1/0)" in check(tmp_path / "in.zarr", samples[0], "CYX").warnings[0]
    check(tmp_path / "in.zarr", samples[1], "CYX", series="B/1/0")
    level = check(tmp_path / "in.zarr/B/1/0/s1", samples[1, :, ::2, ::2], "CYX")
    assert level.spacing == {"Y": 2, "X": 2}


def test_spacing_in_mixed_units(tmp_path):
    sizes = {"PhysicalSizeX": 250, "PhysicalSizeY": 500, "PhysicalSizeZ": 1}
    units = {"PhysicalSizeXUnit": "nm", "PhysicalSizeYUnit": "nm"}
    path = write_tiff(
        tmp_path / "in.ome.tif", noise((5, 6, 7)), metadata={"axes": "ZYX", **sizes, **units}
    )
    assert open_labelled(path).relative_spacing((0, 1, 2)) == pytest.approx((4, 2, 1))


def test_four_unlabelled_axes_are_not_guessed():
    with pytest.raises(InputError, match="--axes CZYX"):
        open_labelled(noise((2, 5, 6, 7)))


@pytest.mark.parametrize("axes", ["YX", "ZZX", "Z,Y", "TCA"])
def test_wrong_axes(axes):
    with pytest.raises(InputError, match="axes"):
        open_labelled(noise((5, 6, 7)), axes=axes)


def test_stacks_are_told_from_videos(tmp_path):
    assert all(map(is_stack, ["a.OME.TIFF", "a.map", "s3://b/a.zarr/0", "a.zarr/", tmp_path]))
    assert not any(map(is_stack, ["a.mp4", "a.gif", "-", "a.tif.mkv"]))
