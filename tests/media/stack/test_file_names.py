"""A counter in file names is Z only when nothing suggests otherwise."""

import mrcfile
import numpy as np
import pytest
from PIL import Image

from streamlev import InputError
from streamlev.media.stack import open_labelled
from tests.support.stack_makers import noise, write_tiff
from tests.support.stack_readers import USES_MRCFILE, assert_same

LASERS = (405, 488, 561, 640)
WELLS = ("A01", "A02", "B01", "C12")


def write_folder(folder, name_of, outer, plane=(8, 9)):
    samples = noise((*outer, *plane))
    for index in np.ndindex(outer):
        write_tiff(folder / f"{name_of(*index)}.tif", samples[index], metadata=None)
    return samples


NAMINGS = {
    "Micro-Manager": (
        "CP",
        lambda c, p: f"img_channel{c:03}_position{p:03}_time000000000_z000",
    ),
    "Opera fields": ("PC", lambda p, c: f"r02c03f{p + 1:02}p01-ch{c + 1}sk1fk1fl1"),
    "Opera wells": ("PZT", lambda p, z, t: f"r0{p // 2}c0{p}f01p0{z + 1}-ch1sk{t + 1}fk1fl1"),
    "Yokogawa": ("CZ", lambda c, z: f"plate_B03_T0001F001L01A0{c + 1}Z0{z + 1}C0{c + 1}"),
    "Yokogawa wells": ("PZ", lambda p, z: f"plate_{WELLS[p]}_T0001F001L01A01Z0{z + 1}C01"),
    "ImageXpress": ("PC", lambda p, c: f"plate_A01_s{p + 1}_w{c + 1}"),
    "MetaMorph": ("CPT", lambda c, p, t: f"a_w{c}{('Cy5', 'DAPI', 'GFP', 'RFP')[c]}_s{p}_t{t}"),
    "NIS-Elements": ("PZC", lambda p, z, c: f"seqxy{p + 1}z{z + 1}c{c + 1}"),
    "ZEN": ("PC", lambda p, c: f"Image_m{p:02}c{c}_ORG"),
    "IN Cell": ("P", lambda p: f"A - 01(fld {p + 1} wv DAPI)"),
    "Prairie": ("CZ", lambda c, z: f"ZSeries-01_Cycle00001_Ch{c + 1}_{z + 1:06}"),
    "Prairie in time": ("CT", lambda c, t: f"TSeries-01_Cycle00001_Ch{c + 1}_{t + 1:06}"),
    "wavelengths": ("C", lambda c: f"cell_{LASERS[c]}nm"),
    "bare wavelengths": ("CZ", lambda c, z: f"cell_{LASERS[c]}_{z:03}"),
    "dyes": ("C", lambda c: f"cell_{('Cy5', 'DAPI', 'GFP', 'TRITC')[c]}"),
    "wells": ("P", lambda p: f"plate_{WELLS[p]}"),
    "one row of wells": ("P", lambda p: f"plate_B{p + 1:02}"),
    "tiles": ("P", lambda p: f"tile_x{p // 2}_y{p % 2}"),
    "camel case": ("P", lambda p: f"scanPos{p}"),
    "specimens": ("A", lambda a: f"mouse{a + 1}"),
    "angles": ("A", lambda a: f"view of it_{30 * a}deg"),
    "minutes": ("T", lambda t: f"wound_{10 * t}min"),
    "timestamps": ("T", lambda t: f"cam_x 20240105_12{t:02}30"),
    "projections": ("T", lambda t: f"proj_{t:04}"),
    "a serial number": ("ZC", lambda z, c: f"{2 * z + c + 10 * z:04}_z{z}_ch{c}"),
    "slices numbered on": ("PZ", lambda p, z: f"pos{p}_z{10 * p + z:03}"),
    "slices with the minute": ("Z", lambda z: f"slice{z}_{1200 + z // 2}"),
    "slices": ("Z", lambda z: f"sample_{z:04}"),
    "depths": ("Z", lambda z: f"z{z / 4:g}"),
    "sections": ("Z", lambda z: f"section_{400 + 50 * z}nm"),
}


@pytest.mark.parametrize(("axes", "name_of"), NAMINGS.values(), ids=NAMINGS)
def test_makers_names(tmp_path, axes, name_of):
    samples = write_folder(tmp_path, name_of, (4, 3, 2)[: len(axes)])
    stack = open_labelled(tmp_path)
    assert stack.axes == f"{axes}YX"
    assert_same(stack.read(), samples)
    if "Z" not in axes and set(axes) & set("PA"):
        assert "give --axes" in stack.warnings[-1]


def test_positions_and_channels_keep_their_names(tmp_path):
    write_folder(tmp_path, lambda p, c: f"{WELLS[p]}_f2_{LASERS[c]}nm", (3, 2))
    stack = open_labelled(tmp_path)
    assert (stack.position_names, stack.channel_names) == (WELLS[:3], ("405nm", "488nm"))


@pytest.mark.parametrize(
    ("tags", "axes"),
    [
        (lambda n: {"Plane": {"PositionX": 50.0 * n, "PositionXUnit": "µm"}}, "PYX"),
        (lambda n: {"Channel": {"Name": f"dye {n}"}}, "CYX"),
        (lambda n: {"Plane": {"PositionX": 50 + n / 10, "PositionXUnit": "µm"}}, "ZYX"),
    ],
)
def test_tags_that_differ_between_files_say_what_the_counter_is(tmp_path, tags, axes):
    for n, plane in enumerate(noise((3, 8, 9))):
        write_tiff(tmp_path / f"{n}.ome.tif", plane, metadata={"PhysicalSizeX": 1, **tags(n)})
    assert open_labelled(tmp_path).axes == axes


@pytest.mark.parametrize(
    ("names", "lengths", "axes"),
    [
        (["movie_00001", "movie_00002", "movie_00003"], (6, 6, 6), "TYX"),
        (["movie_00001", "movie_00002", "movie_00003"], (6, 6, 5), "TYX"),
        (["cam", "cam-X2", "cam-X3"], (6, 6, 1), "TYX"),
        (["file_1", "file_2", "file_10"], (6, 6, 6), "TYX"),
        (["volume_part1", "volume_part2"], (6, 5), "ZYX"),
    ],
)
def test_files_that_continue_each_other_are_one_run(tmp_path, names, lengths, axes):
    samples = noise((sum(lengths), 8, 9))
    for name, part in zip(names, np.split(samples, np.cumsum(lengths)[:-1]), strict=True):
        write_tiff(tmp_path / f"{name}.tif", part, metadata=None)
    stack = open_labelled(tmp_path)
    assert stack.axes == axes
    assert_same(stack.read(), samples)
    assert_same(stack.array[4:8, 1:3, 2:5], samples[4:8, 1:3, 2:5])
    assert open_labelled(tmp_path, axes="TYX").array.shape == samples.shape


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("stack_{}", {}),
        ("embryo_t{}", {}),
        ("file_{}", {"axes": "TZYX"}),
        ("file_{}", {"shape": "T=3,Z=5"}),
        ("file_{}", {"pattern": "file_{T}.tif"}),
    ],
)
def test_a_file_for_each_volume(tmp_path, name, options):
    samples = write_folder(tmp_path, name.format, (3,), (5, 8, 9))
    stack = open_labelled(tmp_path, **options)
    assert (stack.axes, stack.warnings) == ("TZYX", ())
    assert_same(stack.read(), samples)


@pytest.mark.parametrize("shape", [(6, 9), (8, 9)])
def test_a_preview_is_left_out_and_named(tmp_path, shape):
    samples = write_folder(tmp_path, lambda z: f"bone_rec{20 + z:08}", (6,))
    write_tiff(tmp_path / "bone_rec_spr.tif", noise(shape))
    stack = open_labelled(tmp_path)
    assert stack.axes == "ZYX"
    assert_same(stack.read(), samples)
    [warning] = stack.warnings
    assert "left out bone_rec_spr.tif" in warning


@pytest.mark.parametrize("mode", ["L", "P", "RGB", "1"])
def test_bmp_slices(tmp_path, mode):
    samples = noise((5, 8, 9, 3) if mode == "RGB" else (5, 8, 9), bool if mode == "1" else "uint8")
    for z, plane in enumerate(samples):
        image = Image.fromarray(255 - plane if mode == "P" else plane)
        if mode == "P":
            image.putpalette(np.repeat(np.arange(255, -1, -1, np.uint8), 3).tobytes())
        image.save(tmp_path / f"bone_rec{z:04}.bmp")
    stack = open_labelled(tmp_path)
    assert stack.axes == "ZYXS"[: samples.ndim]
    assert_same(stack.read(), samples)


@USES_MRCFILE
@pytest.mark.parametrize("name", ["calcium_movie.tif", "Timelapse2.npy", "ts1_tilts.mrc"])
def test_the_name_of_one_file_may_say_it_is_no_volume(tmp_path, name):
    write = {"tif": write_tiff, "npy": np.save, "mrc": mrcfile.write}[name[-3:]]
    write(tmp_path / name, noise((5, 8, 9), "int16"))
    stack = open_labelled(tmp_path / name)
    assert stack.axes == "TYX"
    assert "give --axes ZYX" in stack.warnings[0]


@pytest.mark.parametrize(
    ("name_of", "pattern", "axes"),
    [
        (lambda a, b: f"P{a}_T{9 + b}", "P{P}_T{T}.tif", "PT"),
        (lambda a, b: f"{a}-{9 + b}", "{t}-{z}", "TZ"),
        (lambda a, b: f"x{a * b}_{('blue', 'green', 'red')[a]}_{9 + b}", "*_{C}_{Z}.tif", "CZ"),
        (lambda a, b: f"[{a}] any{9 + b}", "[{A}]*{Z}.tif", "AZ"),
    ],
)
def test_pattern(tmp_path, name_of, pattern, axes):
    samples = write_folder(tmp_path, name_of, (3, 2))
    write_tiff(tmp_path / "overview.tif", noise((5, 5)))
    stack = open_labelled(tmp_path, pattern=pattern)
    assert stack.axes == f"{axes}YX"
    assert_same(stack.read(), samples)


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("Q{P}.tif", "matches none"),
        ("P{P}_*", "matches 6 files, and its parts call for 3"),
        ("P0.tif", "an axis letter"),
        ("P{Y}.tif", "other than Y"),
    ],
)
def test_wrong_pattern(tmp_path, pattern, message):
    write_folder(tmp_path, "P{}_T{}".format, (3, 2))
    with pytest.raises(InputError, match=message):
        open_labelled(tmp_path, pattern=pattern)
