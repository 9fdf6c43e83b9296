"""What a maker's tags say of axes, calibration and values is followed, or its loss is named."""

import json
import struct
import zipfile

import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from streamlev import InputError, Recipe, simplify_stack
from streamlev.media.stack import open_labelled, write_stack
from streamlev.media.stack.geometry import affine_of, with_affine
from streamlev.media.stack.model import Extra, Scaling
from tests.support.jobs import verify_stack
from tests.support.stack_makers import noise, set_ome, write_ngff, write_tiff
from tests.support.stack_readers import (
    USES_MRCFILE,
    assert_calibrated,
    assert_same,
    ome_attributes,
    read,
)

SAMPLES = noise((6, 8, 9), "uint16")


def write_scanimage(path, pages, settings, first_frame=1):
    """Recent versions also copy their settings into a block after the TIFF header."""
    samples = noise((pages, 8, 9), "int16")
    text = "\n".join(f"SI.{key} = {value}" for key, value in settings.items())
    with tifffile.TiffWriter(path, bigtiff=True) as tiff:
        block = f"{text}\n\0".encode()
        tiff.filehandle.write(struct.pack("<4I", 117637889, 4, len(block), 0) + block)
        for plane in samples:
            description = f"frameNumbers = {first_frame}"
            tiff.write(plane, software=text, description=description, metadata=None)
    return samples


VOLUMES = {
    "hChannels.channelSave": "[1;2]",
    "hFastZ.enable": "true",
    "hStackManager.enable": "true",
    "hStackManager.framesPerSlice": 1,
    "hStackManager.numSlices": 3,
    "hStackManager.stackZStepSize": 20,
}
MOVIE = {"hChannels.channelSave": 1, "hStackManager.enable": "false"}
SLOW = {**VOLUMES, "hFastZ.enable": "false", "hStackManager.framesPerSlice": 5}


@pytest.mark.parametrize(
    ("settings", "shape", "axes", "step"),
    [
        (VOLUMES, (5, 3, 2), "TZC", 20),
        ({**VOLUMES, "hStackManager.zs": "[0 -7 -14]"}, (3, 2), "ZC", 7),
        (SLOW, (3, 5, 2), "ZTC", 20),
        ({**SLOW, "hScan2D.logAverageFactor": 5}, (3, 2), "ZC", 20),
        ({**VOLUMES, "hFastZ.numDiscardFlybackFrames": 1}, (5, 4, 2), "TAC", 20),
        (VOLUMES, (14, 2), "TC", None),
        ({**MOVIE, "hStackManager.framesPerSlice": 100}, (12,), "T", None),
        ({**MOVIE, "hStackManager.framesPerSlice": "Inf"}, (12,), "T", None),
    ],
)
def test_scanimage(tmp_path, settings, shape, axes, step):
    samples = write_scanimage(tmp_path / "a.tif", np.prod(shape), settings)
    stack = open_labelled(tmp_path / "a.tif")
    assert (stack.axes, stack.spacing.get("Z")) == (f"{axes}YX", step)
    assert_same(stack.read(), samples.reshape(*shape, 8, 9))
    assert stack.warnings or "Z" in axes


def test_scanimage_file_that_begins_within_a_volume(tmp_path):
    write_scanimage(tmp_path / "a.tif", 12, VOLUMES, first_frame=5)
    assert open_labelled(tmp_path / "a.tif").axes == "TCYX"


def test_old_scanimage(tmp_path):
    text = "state.acq.numberOfChannelsSave=2\rstate.acq.numberOfZSlices=3\rstate.acq.zStepSize=-4"
    stack = open_labelled(write_tiff(tmp_path / "a.tif", SAMPLES, description=text, metadata=None))
    assert (stack.axes, stack.spacing) == ("ZCYX", {"Z": 4})


def test_a_cameras_pages_are_frames(tmp_path):
    path = write_tiff(tmp_path / "a.tif", SAMPLES, description="SerialEMCCD: 6", metadata=None)
    assert open_labelled(path).axes == "TYX"


@pytest.mark.parametrize("lengths", [(6, 6, 6), (6, 5, 1)])
def test_appended_blocks_are_one_run(tmp_path, lengths):
    samples = noise((sum(lengths), 8, 9))
    for block in np.split(samples, np.cumsum(lengths)[:-1]):
        write_tiff(tmp_path / "a.tif", block.squeeze(), append=True)
    stack = open_labelled(tmp_path / "a.tif")
    assert_same(stack.read(), samples)
    assert "--series all" in stack.warnings[0]
    assert_same(open_labelled(tmp_path / "a.tif", series=0).read(), samples[:6])


def test_a_few_channels_with_a_z_step_are_a_warning(tmp_path):
    metadata = {"spacing": 3, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", SAMPLES[:5], imagej=True, metadata=metadata)
    assert "give --axes ZYX" in open_labelled(tmp_path / "a.tif").warnings[0]


def write_tilts(path, kind, space_group=0):
    with mrcfile.new(path, SAMPLES) as mrc:
        mrc.voxel_size = 2.5
        mrc.set_extended_header(np.arange(-512, 512, 2, dtype="int16"))
        mrc.header.exttyp, mrc.header.ispg = kind, space_group
    return path


@USES_MRCFILE
@pytest.mark.parametrize(
    ("kind", "space_group", "options"),
    [(b"SERI", 0, {}), (b"AGAR", 1, {}), (b"", 0, {}), (b"CCP4", 1, {"axes": "TYX"})],
)
def test_tilts_are_leveled_alone_and_keep_their_angles(tmp_path, kind, space_group, options):
    source = write_tilts(tmp_path / "a.mrc", kind, space_group)
    summary = simplify_stack(source, tmp_path / "b.mrc", **options)
    assert summary.details["leveled_axes"] == "YX"
    with mrcfile.open(source) as before, mrcfile.open(tmp_path / "b.mrc") as after:
        assert after.extended_header.tobytes() == before.extended_header.tobytes()
        assert after.header.exttyp == kind
        assert after.voxel_size == before.voxel_size
    assert open_labelled(tmp_path / "b.mrc").axes == "TYX"


@USES_MRCFILE
def test_a_reconstruction_is_a_volume_whatever_it_inherited(tmp_path):
    assert open_labelled(write_tilts(tmp_path / "a.rec", b"SERI")).axes == "ZYX"
    stack = open_labelled(write_tilts(tmp_path / "a.mrc", b"SERI"), axes="ZYX", spacing="Z=1nm")
    write_stack(stack, tmp_path / "b.mrc")
    with mrcfile.open(tmp_path / "b.mrc") as mrc:
        assert (mrc.voxel_size.item(), mrc.is_volume()) == ((2.5, 2.5, 10), True)


def transforms(path):
    return ome_attributes(path)["multiscales"][0]["datasets"][0]["coordinateTransformations"]


def write_nested(path, *placements):
    """A pyramid whose levels lie two folders down, each with its scale and translation."""
    group, datasets = zarr.create_group(path), []
    for number, (scale, translation) in enumerate(placements):
        group.create_array(f"scale{number}/image", data=SAMPLES, dimension_names=list("zyx"))
        steps = [{"type": "scale", "scale": scale}]
        steps += [{"type": "translation", "translation": translation}]
        datasets.append({"path": f"scale{number}/image", "coordinateTransformations": steps})
    axes = [{"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"]
    set_ome(group, {"multiscales": [{"axes": axes, "datasets": datasets}]})
    return [dataset["coordinateTransformations"] for dataset in datasets]


def test_a_negative_scale_keeps_its_sign_even_through_tiff(tmp_path):
    [expected] = write_nested(tmp_path / "a.zarr", ([-2, 0.5, 0.5], [10, 0, 0]))
    assert not write_stack(open_labelled(tmp_path / "a.zarr"), tmp_path / "b.ome.zarr")
    [warning] = write_stack(open_labelled(tmp_path / "a.zarr"), tmp_path / "c.tif")
    assert "direction" in warning
    write_stack(open_labelled(tmp_path / "c.tif"), tmp_path / "c.ome.zarr")
    for name in ("b.ome.zarr", "c.ome.zarr"):
        assert transforms(tmp_path / name) == expected
        assert read(tmp_path / name).units["Z"] == "micrometer"


def test_a_nested_level_keeps_its_place(tmp_path):
    levels = ([2, 0.35, 0.35], [-10, -20, -30]), ([4, 0.7, 0.7], [-9, -19.825, -29.825])
    _, expected = write_nested(tmp_path / "a.zarr", *levels)
    write_stack(open_labelled(tmp_path / "a.zarr/scale1/image"), tmp_path / "b.ome.zarr")
    assert transforms(tmp_path / "b.ome.zarr") == expected


def test_zipped_ome_zarr(tmp_path):
    store = write_ngff(tmp_path / "a.zarr", [SAMPLES], "zyx", scale=[3, 1, 1])
    with zipfile.ZipFile(tmp_path / "a.ozx", "w") as archive:
        for path in filter(lambda path: path.is_file(), store.rglob("*")):
            archive.write(path, path.relative_to(store))
    simplify_stack(tmp_path / "a.ozx", tmp_path / "b.zarr", Recipe(max_error=0))
    image = read(tmp_path / "b.zarr")
    assert_same(image.samples, SAMPLES)
    assert image.spacing["Z"] == 3
    with pytest.raises(InputError, match="only read"):
        simplify_stack(SAMPLES, tmp_path / "b.ozx")


def text_tag(code, text):
    return {"extratags": [(code, "B", len(text), text.encode("latin-1"), True)]}


METASERIES = (
    '<MetaData><PlaneInfo><prop id="spatial-calibration-x" type="float" value="0.499"/>'
    '<prop id="spatial-calibration-y" type="float" value="0.499"/>'
    '<prop id="spatial-calibration-units" type="string" value="um"/></PlaneInfo></MetaData>'
)
CALIBRATED = {
    "Aperio": {"description": "Aperio Image Library v1\n9x8 RAW|AppMag = 20|MPP = 0.4990"},
    "FEI": text_tag(34682, "[Scan]\r\nPixelWidth=4.99e-007\r\nPixelHeight=4.99e-007\r\n"),
    "Zeiss": text_tag(34118, "AP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 499 nm\r\n"),
    "MetaMorph": {"description": METASERIES, "software": "MetaSeries"},
}


@pytest.mark.parametrize("tags", CALIBRATED.values(), ids=CALIBRATED)
def test_calibration_in_a_makers_tags(tmp_path, tags):
    stack = open_labelled(write_tiff(tmp_path / "a.tif", SAMPLES[0], metadata=None, **tags))
    assert np.diag(affine_of(stack, "micrometer"))[:2] == pytest.approx(0.499)
    assert stack.units.keys() == {"Y", "X"}


@pytest.mark.parametrize("tags", [{"description": "Pixel size: 3"}, text_tag(65123, "px=3")])
def test_tags_that_are_not_understood_are_named(tmp_path, tags):
    stack = open_labelled(write_tiff(tmp_path / "a.tif", SAMPLES, metadata=None, **tags))
    assert "maker's own tags" in write_stack(stack, tmp_path / "b.tif")[0]


def test_stage_position(tmp_path):
    units = {"PositionXUnit": "mm", "PositionYUnit": "µm", "PositionZUnit": "µm"}
    planes = [{"PositionX": 1, "PositionY": -250, "PositionZ": 10 + 2 * z} for z in range(6)]
    sizes = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2}
    metadata = {"axes": "ZYX", "Plane": [plane | units for plane in planes], **sizes}
    stack = open_labelled(write_tiff(tmp_path / "a.ome.tif", SAMPLES, metadata=metadata))
    assert not write_stack(stack, tmp_path / "b.ome.zarr") + write_stack(stack, tmp_path / "b.tif")
    assert transforms(tmp_path / "b.ome.zarr")[1]["translation"] == pytest.approx([10, -250, 1000])
    xml = tifffile.xml2dict(tifffile.tiffcomment(tmp_path / "b.tif"))
    last = xml["OME"]["Image"]["Pixels"]["Plane"][-1]
    assert [last[f"Position{a}"] for a in "ZYX"] == pytest.approx([20, -250, 1000])


def write_calibrated_values(path, **calibration):
    tifffile.imwrite(path, SAMPLES, imagej=True, metadata={"axes": "ZYX", **calibration})
    return path


def test_imagejs_signed_values_mean_the_same(tmp_path):
    source = write_calibrated_values(tmp_path / "a.tif", cf=0, c0=-32768.0, c1=1.0, vunit="HU")
    for name in ("b.ome.tif", "b.tif", "b"):
        simplify_stack(source, tmp_path / name, Recipe(max_error=0))
        assert verify_stack(source, tmp_path / name, max_error=0).passed
    assert np.array_equal(tifffile.imread(tmp_path / "b.ome.tif"), SAMPLES.astype(int) - 32768)
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert_same(tiff.asarray(), SAMPLES)
        assert tiff.imagej_metadata["c0"] == -32768


def test_a_calibration_curve_is_named_when_it_is_lost(tmp_path):
    stack = open_labelled(write_calibrated_values(tmp_path / "a.tif", cf=1, c0=1, c1=2, c2=3))
    assert not write_stack(stack, tmp_path / "b.tif")
    assert "calibration curve" in write_stack(stack, tmp_path / "b.ome.tif")[0]


@pytest.mark.parametrize(
    ("name", "axes"),
    [("b.ome.zarr", "ZYX"), ("b.zarr", "ZYX"), ("b.tif", "ZYX"), ("b.tif", "AYX"), ("b.png", "YX")],
)
def test_scaling_no_data_and_orientation_come_back(tmp_path, name, axes):
    source = write_calibrated_values(tmp_path / "a.tif", cf=0, c0=-1024, c1=0.5, vunit="a<b&c")
    stack = open_labelled(source, axes="AYX" if "A" in axes else "ZYX").with_no_data(7)
    if axes == "YX":
        stack = stack.derived(SAMPLES[0], "YX").with_no_data(7)
    affine = np.array([[0, -1, 0, 5], [1, 0, 0, 6], [0, 0, 1, 7], [0, 0, 0, 1.0]])
    write_stack(with_affine(stack, affine, None), tmp_path / name)
    back = open_labelled(tmp_path / name)
    assert back.no_data == 7
    assert back.extras.get(Extra.SCALING) == (
        None if axes == "YX" else Scaling(0.5, -1024, "a<b&c")
    )
    assert np.array_equal(affine_of(back, None), affine)


def test_gdal_no_data_is_read_and_written(tmp_path):
    tag = (42113, "s", 0, "-3.4028235e+38", True)
    stack = open_labelled(write_tiff(tmp_path / "a.tif", noise((8, 9), "float32"), extratags=[tag]))
    assert stack.no_data == np.finfo("float32").min
    assert not write_stack(stack, tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert float(tiff.pages.first.tags[42113].value) == stack.no_data
    assert "no-data value" in write_stack(stack, tmp_path / "b.npy")[0]


def mrc_labels(path):
    with mrcfile.open(path) as mrc:
        return "".join(mrc.get_labels()).removeprefix("streamlev ")


def png_text(path):
    with Image.open(path) as image:
        return image.info["streamlev"]


def ome_comment(path):
    annotations = tifffile.xml2dict(tifffile.tiffcomment(path))["OME"]["StructuredAnnotations"]
    return annotations["CommentAnnotation"]["Value"]


@USES_MRCFILE
@pytest.mark.parametrize(
    ("name", "recorded"),
    [
        ("b.ome.zarr", lambda path: json.dumps(zarr.open(path, mode="r").attrs["streamlev"])),
        ("b.zarr", lambda path: json.dumps(zarr.open(path, mode="r").attrs["streamlev"])),
        ("b.tif", ome_comment),
        ("b.png", png_text),
        ("b.mrc", mrc_labels),
    ],
)
def test_outputs_say_how_they_were_made(tmp_path, name, recorded):
    simplify_stack(SAMPLES[0], tmp_path / name, Recipe(slope=3))
    record = json.loads(recorded(tmp_path / name))
    assert record.get("provenance", record)["recipe"]["slope"] == 3
    assert not simplify_stack(tmp_path / name, tmp_path / f"again{name}").warnings


@pytest.mark.parametrize(
    ("shape", "axes"),
    [("T=5,Z=3,C=2", "TZC"), ({"z": -1, "c": 2}, "ZC"), ("T=2,Z=15,Y=8,X=9", "TZ")],
)
def test_shape_splits_a_run_of_pages(shape, axes):
    samples = noise((6, 5, 8, 9))
    stack = open_labelled(zarr.create_array({}, data=samples, chunks=(2, 3, 4, 9)), shape=shape)
    expected = samples.reshape(stack.array.shape)
    assert (stack.axes, stack.warnings) == (f"{axes}YX", ())
    assert_same(stack.read(), expected)
    box = tuple(slice(1, size) for size in expected.shape)
    assert_same(stack.array[box], expected[box])


@pytest.mark.parametrize(
    "spacing",
    ["2,0.5,0.5um", "2 µm, .5, 5e-1", (2, 0.5, 0.5, "micron"), {"Z": 2, "Y": 0.5, "X": "0.5um"}],
)
def test_spacing_is_written(tmp_path, spacing):
    write_stack(open_labelled(SAMPLES, spacing=spacing), tmp_path / "b.ome.tif")
    assert_calibrated(read(tmp_path / "b.ome.tif"), {"Z": 2, "Y": 0.5, "X": 0.5}, "micrometer")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": "T=4,Z=2"}, "has 6 planes"),
        ({"shape": "T=-1,Z=4"}, "has 6 planes"),
        ({"shape": "T=2,T=3"}, "a length for each axis"),
        ({"shape": "T=0"}, "a length for each axis"),
        ({"spacing": "2,0,1um"}, "above 0"),
        ({"spacing": "2,1,1parsec"}, "unknown unit"),
        ({"spacing": "Z=2s"}, "unknown unit"),
        ({"spacing": "2,1,1um", "axes": "TYX"}, "step along Z"),
        ({"pattern": "{Z}.tif"}, "must be a folder"),
    ],
)
def test_wrong_overrides(options, message):
    with pytest.raises(InputError, match=message):
        open_labelled(SAMPLES, **options)
