import nd2
import numpy as np
import pytest
from pylibCZIrw import czi

from streamlev.errors import InputError
from streamlev.media.stack import list_series, open_labelled
from tests.support.formats import assert_reads, samples, write_czi, write_lif, write_nd2


def test_czi_scenes_are_series_with_sizes_of_their_own(tmp_path):
    scenes = [samples((2, 2, 3, 6, 7)), samples((1, 2, 2, 8, 5), seed=1)]
    metadata = {"scale_x": 0.25e-6, "scale_y": 0.5e-6, "scale_z": 2e-6}
    path = write_czi(tmp_path / "in.czi", scenes, channel_names={0: "DAPI", 1: "GFP"}, **metadata)
    stack = assert_reads(path, scenes[0], "TCZYX")
    assert "took series 0 of 2" in stack.warnings[0]
    assert (stack.spacing, stack.channel_names) == ({"Z": 2, "Y": 0.5, "X": 0.25}, ("DAPI", "GFP"))
    assert_reads(path, scenes[1][0], "CZYX", series=1)


def test_czi_colours_become_rgb(tmp_path):
    bgr = samples((1, 1, 1, 6, 7, 3), "uint8")
    assert_reads(write_czi(tmp_path / "in.czi", [bgr]), bgr[0, 0, 0, ..., ::-1], "YXS")


def test_czi_tiles_make_one_plane(tmp_path):
    plane = samples((12, 14))
    with czi.create_czi(str(tmp_path / "in.czi"), compression_options="zstd1:") as file:
        for y, x in np.ndindex(2, 2):
            file.write(plane[6 * y : 6 * y + 6, 7 * x : 7 * x + 7].copy(), (7 * x, 6 * y))
    assert assert_reads(tmp_path / "in.czi", plane, "YX").array.chunks == (6, 7)


def test_czi_planes_that_start_late_differ_in_type_or_are_missing(tmp_path):
    expected = samples((2, 2, 6, 7))
    expected[1, 1] = 0
    with czi.create_czi(str(tmp_path / "in.czi")) as file:
        for c, z in [(0, 0), (0, 1), (1, 0)]:
            pixels = expected[c, z].astype(["uint8", "uint16"][c])
            file.write(pixels, plane={"C": c, "Z": z + 5, "T": 3})
    [warning] = assert_reads(tmp_path / "in.czi", expected, "CZYX").warnings
    assert "1 of its 4 planes were not recorded" in warning


def test_lif_images_are_series_even_with_one_name_and_tiles_are_not_z(tmp_path):
    volume, mosaic = samples((2, 3, 2, 6, 7)), samples((4, 2, 6, 7), seed=1)
    path = write_lif(tmp_path / "in.lif", [("Image", volume, "TZCYX"), ("Image", mosaic, "MCYX")])
    assert list_series(path) == ["Image", "Image"]
    stack = assert_reads(path, volume, "TZCYX")
    assert stack.spacing == pytest.approx(dict.fromkeys("TZYX", 2))
    assert_reads(path, mosaic, "PCYX", series=1)
    path.write_bytes(path.read_bytes()[:-10])
    assert_reads(path, volume, "TZCYX", series=0)
    with pytest.raises(InputError, match="is truncated"):
        open_labelled(path, series=1)


def test_nd2_positions_are_series(tmp_path):
    array = samples((2, 3, 4, 2, 6, 7))
    path = write_nd2(tmp_path / "in.nd2", array)
    assert np.array_equal(nd2.imread(path), array)
    assert list_series(path) == ["well 0", "well 1", "well 2"]
    stack = assert_reads(path, array[:, 1], "TZCYX", series="well 1")
    assert stack.spacing == {"T": 1.5, "Z": 2, "Y": 0.25, "X": 0.25}
    assert (stack.channel_names, stack.channel_colors[0]) == (("dye 0", "dye 1"), "FF0000")


def test_nd2_frames_that_were_not_recorded_are_named(tmp_path):
    array = samples((3, 1, 2, 1, 6, 7))
    path = write_nd2(tmp_path / "in.nd2", array, recorded=3)
    array[2] = array[1, :, 1] = 0
    [warning] = assert_reads(path, array.squeeze(), "TZYX").warnings
    assert "stopped after 3 of 6 frames" in warning
