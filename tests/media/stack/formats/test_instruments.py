import re
import struct

import liffile
import nd2
import numpy as np
import pytest
from pylibCZIrw import czi

from streamlev.errors import InputError
from streamlev.media.stack import list_series, open_labelled
from tests.media.stack.formats.gaps import assert_skips, found_missing
from tests.support.formats import _nd2_item, assert_reads, samples, write_czi, write_lif, write_nd2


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
    assert found_missing(open_labelled(path)).all(axis=(2, 3)).tolist() == [[0, 0], [0, 1], [1, 1]]


def edit(path, *changes):
    content = path.read_bytes()
    for old, new in changes:
        assert old in content
        content = content.replace(old, new)
    path.write_bytes(content)


@pytest.mark.parametrize(("channels", "width"), [(1, 8), (1, 7), (2, 8), (2, 7)])
def test_nd2_colours_become_rgb(tmp_path, channels, width):
    stored = samples((1, 1, 4, channels, 5, 24))
    path = write_nd2(tmp_path / "in.nd2", stored)
    fields = [("uiComp", channels, 3 * channels), ("uiCompCount", 1, 3), ("uiWidth", 24, width)]
    edit(path, *((_nd2_item(name, old), _nd2_item(name, new)) for name, old, new in fields))
    pixels = np.moveaxis(stored, 3, -1).reshape(4, 5, 8, channels, 3)[:, :, :width]
    bgr = np.moveaxis(pixels, 3, 1).squeeze()
    if (channels, width) != (2, 7):  # nd2 itself takes wrong steps between padded channels.
        assert np.array_equal(nd2.imread(path), bgr)
    assert assert_reads(path, bgr[..., ::-1], "ZCYXS" if channels > 1 else "ZYXS").revision == 2


def test_an_nd2_frame_that_was_dropped_is_missing_at_its_own_position(tmp_path):
    array = samples((1, 2, 4, 2, 6, 7)) + 500
    path = write_nd2(tmp_path / "in.nd2", array)
    edit(path, (b"ImageDataSeq|6!", b"OtherDataSeq|6!"))
    whole = assert_reads(path, array[0, 0], "ZCYX", series=0)
    assert (whole.mask, whole.warnings, whole.revision) == (None, (), 1)
    stack = assert_skips(path, nd2.imread(path)[1] == 0, tmp_path, series=1)
    assert "1 of its 4 frames are not in the file" in stack.warnings[0]
    assert stack.revision == 2


def write_tiles(path, corners, color=()):
    """`corners` has the top left of each tile of 4 × 5, for each Z."""
    with czi.create_czi(str(path)) as file:
        for z, plane in enumerate(corners):
            for y, x in plane:
                file.write(samples((4, 5, *color), seed=z) + 500, (x - 3, y + 2), {"Z": z})
    return path


GRID = [(0, 0), (0, 5), (4, 0), (4, 5)]


@pytest.mark.parametrize(
    ("corners", "color"),
    [
        ([GRID, GRID[:3], GRID], ()),
        ([GRID, GRID[1:]], (3,)),
        ([[(0, 0), (1, 4), (4, 0), (3, 4)]] * 2, ()),
        ([GRID, [], GRID], ()),
    ],
)
def test_what_no_czi_tile_covers_is_missing(tmp_path, corners, color):
    path = write_tiles(tmp_path / "in.czi", corners, color)
    with czi.open_czi(str(path)) as file:
        drawn = np.stack([file.read(plane={"Z": z}) for z in range(len(corners))])
    stack = assert_skips(path, drawn.squeeze() == 0, tmp_path)
    assert "those voxels are missing" in stack.warnings[0]


def test_czi_tiles_that_overlap_leave_nothing_missing(tmp_path):
    stack = open_labelled(write_tiles(tmp_path / "in.czi", [[(0, 0), (0, 3), (2, 0), (2, 3)]] * 2))
    assert (stack.mask, stack.warnings, stack.revision) == (None, (), 1)


def write_padded_lif(path, array, axes, padding, tags):
    """Each row is followed by `padding` bytes. `tags` name the colours of the last axis."""
    rows = array.reshape(*array.shape[: axes.index("X")], -1).view(np.uint8)
    padded = np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, padding)], constant_values=255)
    strides = dict(zip(axes, padded.strides[:-1] + array.strides[rows.ndim - 1 :], strict=True))
    sizes = dict(zip(axes, array.shape, strict=True))
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{tag}" Resolution="{8 * array.itemsize}"'
        ' Min="0" Max="1" NameOfMeasuredQuantity="" Unit="" LUTName="" IsLUTInverted="0"'
        f' BitInc="0" BytesInc="{c * strides.get("C", 0) + s * array.itemsize}"/>'
        for c in range(sizes.get("C", 1))
        for s, tag in enumerate(tags)
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{number}" NumberOfElements="{sizes[letter]}" Origin="0"'
        f' Length="1" Unit="m" BytesInc="{strides[letter]}" BitInc="0"/>'
        for number, letter in enumerate("XYZT", 1)
        if letter in axes
    )
    # The container of a plain image with as many bytes, under another description.
    block = np.frombuffer(padded.tobytes().ljust(padded.size + padded.size % 2), np.uint16)
    content = write_lif(path, [("image", block, "X")]).read_bytes()
    end = 13 + 2 * int.from_bytes(content[9:13], "little")
    described = f"<Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions>"
    xml = re.sub("<Channels>.*</Dimensions>", described, content[13:end].decode("utf-16-le"))
    start = struct.pack("<IIBI", 0x70, 5 + 2 * len(xml), 0x2A, len(xml))
    path.write_bytes(start + xml.encode("utf-16-le") + content[end:])
    return path


@pytest.mark.parametrize("padding", [0, 1, 2, 3, 6])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
@pytest.mark.parametrize(
    ("axes", "tags"),
    [
        ("YXS", (3, 2, 1)),
        ("TZYXS", (1, 2, 3)),
        ("CYXS", (3, 2, 1)),
        ("ZYX", (0,)),
        ("ZCYX", (0,)),
        ("CZYX", (0,)),
    ],
)
def test_lif_rows_may_be_padded(tmp_path, axes, tags, dtype, padding):
    sizes = {"T": 2, "C": 2, "Z": 4, "Y": 5, "X": 6, "S": 3}
    stored = samples([sizes[letter] for letter in axes], dtype)
    path = write_padded_lif(tmp_path / "in.lif", stored, axes, padding, tags)
    expected = stored[..., ::-1] if tags[0] == 3 else stored
    assert assert_reads(path, expected, axes).revision == 1 + bool(padding)
    if not padding:
        assert np.array_equal(liffile.imread(path), expected)
