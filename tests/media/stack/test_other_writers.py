"""The habits of other programs, and of people who name files."""

import dask.array
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from streamlev import InputError, simplify_stack
from streamlev.media.stack import open_labelled
from tests.support.stack_makers import noise, set_ome, write_ngff, write_tiff
from tests.support.stack_readers import USES_MRCFILE, assert_same

SAMPLES = noise((12, 8, 9))


def write_slices(folder, name_of, samples=SAMPLES):
    for index in np.ndindex(samples.shape[:-2]):
        write_tiff(folder / f"{name_of(*index)}.tif", samples[index])
    return open_labelled(folder)


@pytest.mark.parametrize(
    "name_of",
    [
        lambda z: f"z{z - 5}",
        lambda z: f"z-{z}",
        lambda z: f"z_{z / 4 - 1:g}um",
        lambda z: f"section 1.{z}",
        lambda z: f"2024-01-05 ({z})",
        lambda z: f"s{z}_{1200 + 7 * z % 60}",
        lambda z: f"{'scan' if z % 2 else 'SCAN'}{z}",
    ],
)
def test_slices_go_by_the_value_of_their_numbers(tmp_path, name_of):
    stack = write_slices(tmp_path, name_of)
    assert (stack.axes, stack.warnings) == ("ZYX", ())
    assert_same(stack.read(), SAMPLES)


@pytest.mark.parametrize("pattern", ["cell_{}_z{}", "img_000-{}-{:03}"])
def test_channels_that_slices_name_in_words_are_channels(tmp_path, pattern):
    samples, names = noise((3, 11, 8, 9)), ("Cy3", "Cy5", "GFP")
    stack = write_slices(tmp_path, lambda c, z: pattern.format(names[c], z), samples)
    assert (stack.axes, stack.channel_names) == ("CZYX", names)
    assert_same(stack.read(), samples)


def test_slices_may_be_counted_in_letters(tmp_path):
    assert write_slices(tmp_path, lambda z: f"scan_{'abcdefghijkl'[z]}").axes == "ZYX"


def test_files_with_unrelated_names_are_leveled_one_by_one(tmp_path):
    stack = write_slices(tmp_path, lambda z: "a_" * z + "scan")
    assert stack.axes == "AYX"
    assert "no one pattern" in stack.warnings[0]


def test_a_slice_with_a_leading_axis_of_one_is_a_plane(tmp_path):
    for z, plane in enumerate(SAMPLES):
        write_tiff(tmp_path / f"{z}.tif", plane[None])
    stack = open_labelled(tmp_path)
    assert stack.axes == "ZYX"
    assert_same(stack.read(), SAMPLES)


@pytest.mark.parametrize(("prefix", "axes"), [("frame_", "TYX"), ("img_w", "CYX")])
def test_files_not_taken_for_slices_are_a_warning(tmp_path, prefix, axes):
    stack = write_slices(tmp_path, lambda z: f"{prefix}{z}")
    assert stack.axes == axes
    [warning] = stack.warnings
    assert "give --axes ZYX" in warning
    assert not open_labelled(tmp_path, axes="ZYX").warnings


def test_png_slices_may_have_a_palette_of_greys(tmp_path):
    for z, plane in enumerate(SAMPLES):
        image = Image.fromarray(255 - plane if z % 2 else plane)
        if z % 2:
            image.putpalette(np.repeat(np.arange(255, -1, -1, np.uint8), 3).tobytes())
        image.save(tmp_path / f"{z}.png")
    assert_same(open_labelled(tmp_path).read(), SAMPLES)


def test_imagej_slices_labelled_as_channels_keep_their_step(tmp_path):
    metadata = {"spacing": 2.5, "unit": "um"}
    tifffile.imwrite(path := tmp_path / "a.tif", SAMPLES, imagej=True, metadata=metadata)
    assert "give --axes ZYX" in open_labelled(path).warnings[0]
    stack = open_labelled(path, axes="ZYX")
    assert (stack.spacing["Z"], stack.units["Z"]) == (2.5, "micrometer")


@USES_MRCFILE
@pytest.mark.parametrize("dtype", ["uint8", "int8"])
def test_the_range_of_an_mrc_tells_the_sign_of_its_bytes(tmp_path, dtype):
    samples = SAMPLES.view(dtype)
    with mrcfile.new(path := tmp_path / "a.mrc", samples.view("int8")) as mrc:
        mrc.header.dmin, mrc.header.dmax = samples.min(), samples.max()
    assert_same(open_labelled(path).read(), samples)


def test_64_bit_tiff_goes_to_zarr(tmp_path):
    simplify_stack(write_tiff(tmp_path / "a.tif", SAMPLES.astype("int64")), tmp_path / "a.zarr")
    assert zarr.open(tmp_path / "a.zarr", mode="r").dtype == np.int64


@pytest.mark.parametrize("name", ["dim_0", "Q", "I"])
def test_a_placeholder_for_an_axis_name_is_no_name(name):
    array = zarr.create_array({}, data=SAMPLES, dimension_names=[name, "y", "x"])
    assert open_labelled(array).axes == "ZYX"


def test_an_open_ome_zarr_group_is_a_stack(tmp_path):
    path = write_ngff(tmp_path / "a.zarr", [SAMPLES], "zyx", scale=[3, 1, 1])
    assert open_labelled(zarr.open_group(path, mode="r")).spacing["Z"] == 3


def test_bioformats2raw_names_come_from_its_ome_xml(tmp_path):
    samples, xml = noise((2, 3, 8, 9)), tifffile.OmeXml()
    set_ome(zarr.create_group(tmp_path, zarr_format=2), {"bioformats2raw.layout": 3})
    for number, name in enumerate(["left", "right"]):
        write_ngff(tmp_path / str(number), [samples + number], "czyx", "0.4")
        channels = {"Name": ["DAPI", name]}
        stored = (6, 1, 1, 8, 9, 1)
        xml.addimage("uint8", samples.shape, stored, axes="CZYX", Name=name, Channel=channels)
    zarr.create_group(tmp_path / "OME", zarr_format=2)
    (tmp_path / "OME/METADATA.ome.xml").write_text(xml.tostring())
    assert "0 (left), 1 (right)" in open_labelled(tmp_path).warnings[0]
    stack = open_labelled(tmp_path, series="right")
    assert stack.channel_names == ("DAPI", "right")
    assert_same(stack.read(), samples + 1)


def test_a_dask_array_of_another_type_than_it_declares_is_refused(tmp_path):
    halves = dask.array.from_array(SAMPLES).map_blocks(lambda block: block / 2, meta=SAMPLES[:0])
    with pytest.raises(InputError, match="declares uint8 and computes float64"):
        simplify_stack(halves, tmp_path / "a.npy")


def test_overwrite_spares_a_store_with_a_folder_of_other_files(tmp_path):
    store = write_ngff(tmp_path / "a.zarr", [SAMPLES], "zyx")
    (store / "notes").mkdir()
    (store / "notes/day1.txt").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        simplify_stack(SAMPLES, store, overwrite=True)


def test_a_series_whose_files_are_gone_is_not_replaced_by_the_next(tmp_path):
    images = "".join(
        f'<Image Name="{name}"><Pixels DimensionOrder="XYZCT" Type="uint8" SizeX="9" SizeY="8"'
        ' SizeZ="1" SizeC="1" SizeT="1"><Channel/><TiffData IFD="0" PlaneCount="1">'
        f'<UUID FileName="{name}.ome.tif">{name}</UUID></TiffData></Pixels></Image>'
        for name in "ab"
    )
    xml = f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="b">{images}</OME>'
    path = write_tiff(tmp_path / "b.ome.tif", SAMPLES[0], description=xml, metadata=None)
    assert_same(open_labelled(path, series="b").read(), SAMPLES[0])
    with pytest.raises(InputError, match=r"lacks a\.ome\.tif"):
        open_labelled(path, series=0)
