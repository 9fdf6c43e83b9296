"""Absurd input is refused at once and in little memory, and large or odd real input is not."""

import json
import struct
import tracemalloc
from dataclasses import replace
from fractions import Fraction
from xml.etree.ElementTree import fromstring

import av
import h5py
import numpy as np
import pytest
import tifffile
import zarr

from streamlev import InputError, Recipe, Resources, simplify_video
from streamlev.media.stack import open_labelled, write_stack
from streamlev.settings.encoding import Excerpt
from streamlev.settings.stack_options import StackOptions
from tests.support.jobs import run_job, write_job
from tests.support.micro_manager import micro_manager_file
from tests.support.stack_makers import noise, write_ngff, write_tiff

PLANE = noise((8, 9))


def assert_refused(call, cause):
    """The first call may import a reader, which is no part of the memory that the input takes."""
    with pytest.raises(InputError, match=cause):
        call()
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            call()
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


def ome_image(block="<TiffData/>", **sizes):
    sizes = {"X": 9, "Y": 8, "Z": 1, "C": 1, "T": 1} | sizes
    lengths = " ".join(f'Size{letter}="{size}"' for letter, size in sizes.items())
    return f'<Image><Pixels DimensionOrder="XYZCT" {lengths}>{block}</Pixels></Image>'


def write_ome(path, body):
    return write_tiff(path, PLANE, description=f"<OME>{body}</OME>", metadata=None)


MODULO = (
    '<StructuredAnnotations><XMLAnnotation ID="a" Namespace="modulo"><Value><Modulo>'
    '<ModuloAlongT Start="0" End="1" Step="1e-8"/>'
    "</Modulo></Value></XMLAnnotation></StructuredAnnotations>"
)
ABSURD_OME = {
    "slices": ome_image(Z=10**8),
    "product": ome_image(Z=1000, T=1000, C=100),
    "width": ome_image(X=9 * 10**8),
    "plane count": ome_image('<TiffData PlaneCount="100000000"/>'),
    "many images": ome_image(Z=10**6) * 100,
    "modulo": MODULO + ome_image(),
}


@pytest.mark.parametrize("body", ABSURD_OME.values(), ids=ABSURD_OME)
def test_planes_that_an_ome_tiff_cannot_hold(tmp_path, body):
    path = write_ome(tmp_path / "a.ome.tif", body)
    assert_refused(lambda: open_labelled(path), r"a\.ome\.tif declares 1e\+08 planes")


def test_a_whole_series_opens_beside_one_that_was_stopped_early(tmp_path):
    path = write_ome(tmp_path / "a.ome.tif", ome_image() + ome_image(T=100_000))
    np.testing.assert_array_equal(open_labelled(path, series=0).read(), PLANE)


def test_a_large_image_opens_after_a_tiny_one(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as tiff:
        tiff.write(PLANE[:1, :2])
        tiff.write(shape=(3000, 3000), dtype="uint8")
    assert open_labelled(tmp_path / "a.ome.tif", series=1).array.shape == (3000, 3000)


def test_micro_manager_may_plan_any_number_of_frames_but_not_index_them(tmp_path):
    def write(last_frame, name="a_MMStack.tif"):
        places = [(0, 0, 0, 0), (0, 0, last_frame, 0)]
        (tmp_path / name).write_bytes(micro_manager_file(PLANE, {"Frames": 10**8}, places))
        return tmp_path / name

    np.testing.assert_array_equal(open_labelled(write(1)).read(), [PLANE, PLANE])
    assert_refused(lambda: open_labelled(write(10**8)), r"declares 1e\+08 planes")
    write(1, "a_MMStack_1.tif")
    assert_refused(lambda: open_labelled(write(1)), r"declares 1e\+08 planes")


def test_a_micro_manager_summary_longer_than_its_file(tmp_path):
    data = micro_manager_file(PLANE, {}, [(0, 0, 0, 0)])
    (path := tmp_path / "a_MMStack.tif").write_bytes(data[:36] + b"\xff" * 4 + data[40:])
    assert_refused(lambda: open_labelled(path), "damaged in Micro-Manager's metadata")


def test_an_orientation_that_means_nothing_is_left_out(tmp_path):
    source = write_tiff(tmp_path / "a.tif", PLANE, extratags=[(274, "I", 1, 1 << 20, True)])
    write_stack(open_labelled(source), tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert 274 not in tiff.pages.first.tags


def test_tiles_far_larger_than_their_page(tmp_path):
    path = write_tiff(tmp_path / "a.tif", PLANE, tile=(16, 16), compression="zlib")
    with tifffile.TiffFile(path, mode="r+b") as tiff:
        tiff.pages.first.tags["TileWidth"].overwrite(1 << 28)
    assert_refused(lambda: open_labelled(path).read(), "tags are damaged")


def test_an_npy_header_of_gigabytes(tmp_path):
    (tmp_path / "a.npy").write_bytes(b"\x93NUMPY\2\0" + struct.pack("<I", 1 << 30) + b"{}")
    assert_refused(lambda: open_labelled(tmp_path / "a.npy"), "cannot be read")


def empty_zarr(path, shape, chunks, names=None):
    zarr.create_array(path, shape=(1,) * len(shape), dtype="uint16", dimension_names=names)
    metadata = json.loads((path / "zarr.json").read_text()) | {"shape": shape}
    metadata["chunk_grid"]["configuration"]["chunk_shape"] = chunks
    (path / "zarr.json").write_text(json.dumps(metadata))
    return path


@pytest.mark.parametrize(
    ("shape", "chunks", "names", "cause"),
    [
        ([2] * 40, [2] * 40, None, "has 40 axes"),
        ([10**12] * 3, [64] * 3, None, "samples along an axis"),
        ([10**6] * 3, [512] * 3, None, "bytes"),
        ([10**9, 8, 8], [64, 8, 8], None, "planes"),
        ([10**7, 8, 8], [64, 8, 8], "cyx", "channels"),
        ([8] * 3, [10**6] * 3, None, "has chunks of"),
        ([3000] * 3, [1] * 3, None, "larger ones"),
    ],
)
def test_absurd_zarr_shapes(tmp_path, shape, chunks, names, cause):
    path = empty_zarr(tmp_path / "a.zarr", shape, chunks, names and list(names))
    assert_refused(lambda: open_labelled(path), rf"a\.zarr .*{cause}")


@pytest.mark.parametrize(
    ("shape", "names"),
    [([5000, 300_000, 300_000], "zyx"), ([50_000, 3, 200, 2048, 2048], "tczyx")],
)
def test_the_largest_real_shapes_open(tmp_path, shape, names):
    path = empty_zarr(tmp_path / "a.zarr", shape, [min(n, 64) for n in shape], list(names))
    assert open_labelled(path).array.shape == tuple(shape)


def test_the_limits_hold_for_every_reader(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", (10**6,) * 3, "uint8", chunks=(8, 8, 8))
    assert_refused(lambda: open_labelled(tmp_path / "a.h5"), "bytes")


@pytest.mark.parametrize("file", ["zarr.json", "s0/zarr.json"])
@pytest.mark.parametrize(
    "value", ["[" * 500 + "]" * 500, "[" * 10**5, "9" * 400, "9" * 5000], ids=lambda v: len(v)
)
def test_absurd_zarr_attributes(tmp_path, file, value):
    store = write_ngff(tmp_path / "a.zarr", [PLANE], "yx")
    metadata = json.loads((store / file).read_text())
    metadata["attributes"]["odd"] = "VALUE"
    (store / file).write_text(json.dumps(metadata).replace('"VALUE"', value))
    assert_refused(lambda: open_labelled(store), r"a\.zarr.*(nested|recursion|digits)")


ABSURD_JOBS = {
    "arrays": ("a = " + "[" * 10**4, "nested"),
    "closed arrays": ("inputs = " + "[" * 100 + "]" * 100, "nested"),
    "keys": (".".join("a" * 10**5) + " = 1", "nested"),
    "decimal": ("recipe.radius = " + "9" * 5000, "digits"),
    "hexadecimal": ("recipe.radius = 0x" + "f" * 5000, "digits"),
    "workers": ("inputs = 'a'\noutput = 'b'\ncluster.workers = 1e9", "from 1 to 100000"),
    "folders": (f"inputs = '{'**/' * 3000}'\noutput = 'b'", "cannot use"),
}


@pytest.mark.parametrize(("text", "cause"), ABSURD_JOBS.values(), ids=ABSURD_JOBS)
def test_absurd_job_files(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"job\.toml: .*{cause}"):
        run_job(write_job(tmp_path, text), dry_run=True)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (Excerpt, "start"),
        (Excerpt, "duration"),
        (Excerpt, "fps"),
        (Recipe, "radius"),
        (Resources, "memory"),
        (Resources, "chunks"),
    ],
)
@pytest.mark.parametrize(
    "value",
    ["1e300", "1e999999999", 10**5000, "9" * 5000, "9" * 300 + ":00"],
    ids=["1e300", "exponent", "integer", "digits", "minutes"],
)
def test_absurd_settings(kind, name, value):
    with pytest.raises(InputError, match=name):
        kind(**{name: value})


def test_a_series_number_of_thousands_of_digits():
    for refuse in (StackOptions, lambda series: open_labelled(PLANE, series=series)):
        with pytest.raises(InputError, match="digits"):
            refuse(series="9" * 5000)


def write_y4m(path, rate):
    frames = (b"FRAME\n" + bytes(384)) * 3
    path.write_bytes(f"YUV4MPEG2 W16 H16 F{rate} C420jpeg\n".encode() + frames)
    return path


def test_a_frame_in_sixty_years(tmp_path):
    with pytest.raises(InputError, match=r"a\.y4m has a frame rate of 1/2000000000"):
        simplify_video(write_y4m(tmp_path / "a.y4m", "1:2000000000"), tmp_path / "b.mp4")


@pytest.mark.parametrize(("name", "seconds"), [("b.mp4", 3600), ("b.mkv", 86400)])
def test_a_time_lapse_keeps_its_times(tmp_path, name, seconds):
    source = write_y4m(tmp_path / "a.y4m", f"1:{seconds}")
    simplify_video(source, tmp_path / name, Recipe(preset="none"))
    with av.open(tmp_path / name) as output:
        assert [frame.time for frame in output.decode(video=0)] == [0, seconds, 2 * seconds]


@pytest.mark.parametrize("rate", ["1/1500", "1/86400", "30000/1001", "0.5"])
def test_a_given_rate_is_kept(rate):
    assert Excerpt(fps=rate).fps == Fraction(rate)


@pytest.mark.parametrize("odd", ["\0", "\x1b", "\ud800", "\uffff"], ids=ascii)
def test_a_channel_name_cannot_break_the_ome_xml(tmp_path, odd):
    stack = open_labelled(noise((2, 8, 9)), axes="CYX")
    write_stack(replace(stack, channel_names=(f"DA{odd}PI", "<µ & m>")), tmp_path / "a.ome.tif")
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as tiff:
        channels = fromstring(tiff.ome_metadata).findall(".//{*}Channel")
    assert [channel.get("Name") for channel in channels] == ["DAPI", "<µ & m>"]


def test_gdal_metadata_in_utf_8_are_kept(tmp_path):
    text = "<GDALMetadata>Zürich, °C</GDALMetadata>"
    source = write_tiff(tmp_path / "a.tif", PLANE, extratags=[(42112, "s", 0, text.encode(), True)])
    write_stack(open_labelled(source), tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert tiff.pages.first.tags[42112].value == text
