"""What each format holds after a write, as other readers see it."""

import sys
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models import v04, v05
from PIL import Image, ImageCms

from streamlev import InputError, simplify_stack
from streamlev.arrays import whole
from streamlev.media.stack import open_labelled, plan_writer, write_stack
from streamlev.media.stack.formats.zarr.pyramid import Level, Shrunk, halving_levels
from streamlev.media.stack.views import Blank, InMemory
from tests.support.stack_makers import noise, set_ome, write_ngff, write_tiff
from tests.support.stack_readers import (
    USES_MRCFILE,
    assert_calibrated,
    assert_same,
    contents,
    ome_attributes,
    read,
    read_tiff,
)

SPACING = {"Z": 2.5, "Y": 0.3, "X": 0.25}
RAMP = np.outer((257, 0, 100), np.arange(256)).astype(np.uint16)


def calibrated(shape, axes, dtype="uint16"):
    stack = open_labelled(noise(shape, dtype), axes=axes)
    spacing = {letter: size for letter, size in SPACING.items() if letter in axes}
    names = ('DAPI <"&">', "α-tubulin", "GFP")[: stack.sizes.get("C", 0)]
    units = dict.fromkeys(spacing, "nanometer")
    return replace(stack, spacing=spacing, units=units, channel_names=names)


@pytest.mark.parametrize("name", ["out.tif", "out.ome.tif", "out.ome.zarr"])
@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((3, 20, 30), "ZYX"),
        ((4, 20, 3), "ZYX"),
        ((3, 70, 90), "CYX"),
        ((4, 2, 20, 30), "ZCYX"),
        ((20, 30, 2), "YXC"),
        ((9, 8, 7), "XYZ"),
        ((2, 3, 4, 20, 30), "TCZYX"),
    ],
)
def test_samples_and_calibration_are_kept(tmp_path, name, shape, axes):
    stack = calibrated(shape, axes)
    warnings = write_stack(stack, tmp_path / name)
    image = read(tmp_path / name)
    assert_same(image.ordered(axes), stack.read())
    assert_calibrated(image, stack.spacing, "nanometer")
    assert tuple(image.channels) == stack.channel_names
    assert len(warnings) == (image.axes != axes)
    again = open_labelled(tmp_path / name)
    assert (again.spacing, again.channel_names) == (stack.spacing, stack.channel_names)


@pytest.mark.parametrize("name", ["out.tif", "out.ome.zarr"])
@pytest.mark.parametrize("dtype", ["bool", "int8", "uint32", "int64", "float16", "float64"])
def test_types_are_kept(tmp_path, name, dtype):
    samples = noise((3, 70, 21), dtype)
    assert not write_stack(open_labelled(samples), tmp_path / name)
    assert_same(read(tmp_path / name).samples, samples)


@pytest.mark.parametrize("samples", [2, 3, 4, 5])
@pytest.mark.parametrize("axes", ["YXS", "SYX", "ZYXS"])
def test_colour_stays_colour(tmp_path, axes, samples):
    stack = open_labelled(noise([samples if a == "S" else 9 for a in axes]), axes=axes)
    write_stack(stack, tmp_path / "out.tif")
    image = read_tiff(tmp_path / "out.tif")
    assert image.axes == axes
    assert_same(image.samples, stack.read())
    write_stack(stack, tmp_path / "out.ome.zarr")
    assert_same(read(tmp_path / "out.ome.zarr").ordered(axes.replace("S", "C")), stack.read())


def test_imagej_stays_imagej(tmp_path):
    tables = [np.outer(color, np.arange(256)).astype(np.uint8) for color in ((1, 0, 1), (0, 1, 0))]
    notes = {"axes": "TZCYX", "unit": "micron", "zunit": "nm", "spacing": 500.0, "finterval": 2.5}
    notes |= {"mode": "composite", "LUTs": tables, "Info": "63×", "Labels": ["a", "b"] * 6}
    samples = noise((2, 3, 2, 9, 8))
    source = write_tiff(
        tmp_path / "in.tif", samples, imagej=True, resolution=(4, 5), metadata=notes
    )
    stack = open_labelled(source)
    assert (stack.channel_names, stack.channel_colors) == (("a", "b"), ("FF00FF", "00FF00"))
    assert stack.relative_spacing(stack.spatial_axes) == pytest.approx((2.5, 1, 1.25))
    assert not write_stack(stack, tmp_path / "out.tif")
    with tifffile.TiffFile(source) as before, tifffile.TiffFile(tmp_path / "out.tif") as after:
        np.testing.assert_equal(after.imagej_metadata, before.imagej_metadata | {"tunit": "sec"})
        assert after.pages.first.resolution == (4, 5)
        assert_same(after.asarray(), samples)
    assert "ImageJ display settings" in write_stack(stack, tmp_path / "out.ome.tif")[0]


@pytest.mark.skipif(sys.platform == "win32", reason="needs sparse files")
def test_imagej_over_4_gb_becomes_bigtiff(tmp_path):
    shape, corner = (1100, 2, 1024, 1024), np.s_[1099:1100, 1:2, 1020:1024, 1000:1024]
    stored = tifffile.memmap(
        tmp_path / "in.tif", shape=shape, dtype=">u2", imagej=True, truncate=True
    )
    stored[corner] = samples = noise((1, 1, 4, 24), "uint16")
    del stored
    stack = open_labelled(tmp_path / "in.tif")
    plan_writer(stack, "out.tif").create(str(tmp_path / "out.tif"))(corner, stack.array[corner])
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        assert (tiff.is_bigtiff, tiff.series[0].axes, tiff.series[0].shape) == (True, "ZCYX", shape)
        assert_same(tiff.pages[2199].asarray()[corner[2:]], samples[0, 0])


def test_tiff_tags_that_change_the_meaning_are_kept(tmp_path):
    tags = [(33550, "d", 3, (30.0, 30.0, 0.0)), (42113, "s", 0, "-1"), (274, "H", 1, 3)]
    options = {"photometric": "miniswhite", "resolution": (300, 300), "extratags": tags}
    stack = open_labelled(write_tiff(tmp_path / "in.tif", noise((9, 8)), **options))
    assert not write_stack(stack, tmp_path / "out.tif")
    with tifffile.TiffFile(tmp_path / "out.tif") as tiff:
        page = tiff.pages.first
        assert [page.tags.valueof(code) for code, *_ in tags] == [value for *_, value in tags]
        assert (page.photometric, page.resolution, page.resolutionunit) == (0, (300, 300), 2)
    [warning] = write_stack(stack, tmp_path / "out.npy")
    assert all(name in warning for name in ("spacing", "GeoTIFF", "orientation", "white-is-zero"))


@pytest.mark.parametrize(
    ("shape", "dtype", "options"),
    [
        ((9, 8, 4), "uint8", {"photometric": "separated"}),
        ((9, 8, 3), "uint8", {"photometric": "cielab"}),
        ((9, 8, 4), "uint8", {"photometric": "rgb", "extrasamples": ["assocalpha"]}),
        ((9, 8, 3), "int16", {"planarconfig": "contig"}),
        ((9, 8), "uint8", {"photometric": "palette", "colormap": RAMP}),
        ((9, 8), "uint8", {"photometric": "palette", "colormap": np.roll(RAMP, 9, 1), "ome": True}),
        ((9, 8), "uint16", {"photometric": None, "colormap": RAMP, "imagej": True}),
    ],
)
def test_tiff_colour_model_is_kept(tmp_path, shape, dtype, options):
    source = write_tiff(tmp_path / "in.tif", noise(shape, dtype), **options)
    assert not write_stack(open_labelled(source), tmp_path / "out.tif")
    with tifffile.TiffFile(source) as before, tifffile.TiffFile(tmp_path / "out.tif") as after:
        for name in ("photometric", "extrasamples", "colormap", "shape"):
            np.testing.assert_equal(*(getattr(t.pages.first, name) for t in (before, after)))


def test_png_keeps_profile_rotation_and_density(tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif = Image.Exif()
    exif[274] = 6
    source = tmp_path / "in.jpg"
    Image.fromarray(noise((9, 8, 3))).save(source, icc_profile=profile, exif=exif, dpi=(254, 508))
    assert not write_stack(open_labelled(source), tmp_path / "out.png")
    with Image.open(source) as before, Image.open(tmp_path / "out.png") as after:
        assert (after.info["icc_profile"], after.getexif()[274]) == (profile, 6)
        assert after.info["dpi"] == pytest.approx((254, 508))
        assert_same(np.array(after), np.array(before))


@pytest.mark.parametrize("dtype", ["bool", "uint8", "uint16"])
def test_grey_png(tmp_path, dtype):
    samples = noise((9, 13), dtype)
    write_stack(open_labelled(samples), tmp_path / "out.png")
    with Image.open(tmp_path / "out.png") as image:
        assert_same(np.array(image), samples)


@pytest.mark.parametrize("axes", ["YX", "TYX", "ZYX", "TZYX"])
@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
@USES_MRCFILE
def test_mrc(tmp_path, axes, dtype):
    stack = calibrated((2, 5, 6, 7)[-len(axes) :], axes, dtype)
    assert len(write_stack(stack, tmp_path / "out.mrc")) == (dtype == "uint8")
    assert mrcfile.validate(tmp_path / "out.mrc")
    with mrcfile.open(tmp_path / "out.mrc") as mrc:
        assert np.array_equal(mrc.data, stack.read())
        assert mrc.voxel_size.item() == pytest.approx((2.5, 3, 25 * ("Z" in axes)))
    assert open_labelled(tmp_path / "out.mrc").axes == axes


@USES_MRCFILE
def test_mrc_keeps_its_header(tmp_path):
    with mrcfile.new(tmp_path / "in.map", noise((5, 6, 7), ">f4")) as mrc:
        mrc.set_extended_header(np.frombuffer(b"X, Y, Z".ljust(80), "V1"))
        mrc.header.origin, mrc.header.nystart = (1, 2, 3), -4
        mrc.header.mapc, mrc.header.maps = 3, 1
    stack = open_labelled(tmp_path / "in.map")
    assert not write_stack(stack, tmp_path / "out.mrc")
    before, after = ((tmp_path / name).read_bytes() for name in ("in.map", "out.mrc"))
    assert (after[:84], after[88:216], after[220:]) == (before[:84], before[88:216], before[220:])
    assert "origin" in write_stack(stack, tmp_path / "out.tif")[0]


def test_folder_of_slices(tmp_path):
    stack = calibrated((12, 2, 9, 8), "ZCYX")
    assert not write_stack(stack, tmp_path / "out")
    assert_same(tifffile.imread(sorted((tmp_path / "out").glob("*.tif"))), stack.read())
    again = open_labelled(tmp_path / "out")
    assert (again.axes, again.spacing) == (stack.axes, stack.spacing)
    assert again.channel_names == stack.channel_names


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_plain_zarr_keeps_format_chunks_and_attributes(tmp_path, zarr_format):
    samples, options = noise((5, 9, 8)), {"chunks": (2, 3, 4), "attributes": {"by": "me"}}
    source = zarr.create_array({}, data=samples, zarr_format=zarr_format, **options)
    assert not write_stack(replace(open_labelled(source), spacing=SPACING), tmp_path / "out.zarr")
    array = zarr.open_array(tmp_path / "out.zarr")
    assert (array.metadata.zarr_format, array.chunks) == (zarr_format, (2, 3, 4))
    assert (array.attrs["by"], open_labelled(array).spacing) == ("me", SPACING)
    assert_same(array[...], samples)


@pytest.mark.parametrize("before", ["0.4", "0.5"])
@pytest.mark.parametrize("after", [None, "0.4", "0.5"])
def test_labels_are_carried_over(tmp_path, before, after):
    samples, source, target = noise((21, 33)), tmp_path / "in.zarr", tmp_path / "out.zarr"
    levels = [samples, samples[:-1:2, :-1:2]]
    write_ngff(source, levels, "yx", before)
    set_ome(zarr.open_group(source).create_group("labels"), {"labels": ["cells"]})
    write_ngff(
        source / "labels/cells", [x // 64 for x in levels], "yx", before, ome={"image-label": {}}
    )
    assert not simplify_stack(source, target, ome_zarr_version=after).warnings
    group, models = zarr.open_group(target), v04 if (after or before) == "0.4" else v05
    models.Image.from_zarr(group)
    models.ImageLabel.from_zarr(group["labels/cells"])
    assert [group[path].shape for path in "01"] == [level.shape for level in levels]
    assert_same(group["labels/cells/s1"][...], levels[1] // 64)
    if after in (None, before):
        assert contents(target / "labels") == contents(source / "labels")
    assert "label images" in write_stack(open_labelled(source), tmp_path / "out.tif")[0]


def test_origin_and_levels_lie_where_their_samples_do(tmp_path):
    source = write_ngff(tmp_path / "in.zarr", [noise((4, 100, 80))], "zyx", scale=[5, 1, 1])
    ome = ome_attributes(source)
    steps = [
        {"type": "scale", "scale": [1, 2, 2]},
        {"type": "translation", "translation": [7, 8, 9]},
    ]
    ome["multiscales"][0]["coordinateTransformations"] = steps
    set_ome(zarr.open_group(source), ome)
    write_stack(open_labelled(source), tmp_path / "out.zarr")
    datasets = ome_attributes(tmp_path / "out.zarr")["multiscales"][0]["datasets"]
    placed = [[s[s["type"]] for s in dataset["coordinateTransformations"]] for dataset in datasets]
    assert placed == [[[5, 2, 2], [7, 8, 9]], [[5, 4, 4], [7, 9, 10]]]


def test_ome_zarr_refuses_two_channel_axes(tmp_path):
    with pytest.raises(InputError, match="OME-Zarr holds"):
        write_stack(open_labelled(noise((2, 4, 4, 3)), axes="CYXS"), tmp_path / "out.ome.zarr")


@pytest.mark.parametrize("dtype", ["bool", "uint8", "int8", "uint16", "int32", "float32"])
@pytest.mark.parametrize("shape", [(4, 3, 7), (3, 2, 7)])
def test_pyramid_is_the_mean_of_blocks(dtype, shape):
    samples = noise((7, 8, 7), dtype)
    padded = np.pad(samples, [(0, 1), (0, 1), (0, 0)], "edge")[: 2 * shape[0], : 3 * shape[1]]
    means = padded.reshape(shape[0], 2, shape[1], 3, 7).mean((1, 3), dtype=float)
    expected = means if dtype == "float32" else np.floor(means + 0.5)
    level = Shrunk(InMemory(samples), Level(shape, (2, 3, 1)), categorical=False)
    np.testing.assert_allclose(level[whole(shape)], expected, atol=1e-4)
    box = (slice(1, shape[0]), slice(1, 2), slice(2, 5))
    assert_same(level[box], level[whole(shape)][box])
    labels = Shrunk(InMemory(samples), Level(shape, (2, 3, 1)), categorical=True)
    assert_same(labels[box], samples[::2, ::3][box])


def test_coarse_axis_is_halved_last():
    stack = replace(calibrated((1, 1, 1), "ZYX"), array=Blank((100, 2048, 2048), np.dtype("u1")))
    assert [level.shape[0] for level in halving_levels(stack)] == [100, 100, 100, 50, 25]
