"""Our own parsers end in a result or a clear error, whatever is done to a valid small file."""

import json
import math
import os
import struct
from fractions import Fraction
from io import BytesIO

import pytest
import tifffile
import zarr
from numcodecs import Blosc, Zstd
from zarr.codecs import BloscCodec

from streamlev import InputError
from streamlev.media.stack import open_labelled, plan_writer, write_stack
from streamlev.media.video import matroska
from streamlev.media.video.codecs import container_for
from streamlev.media.video.encode.splitter import Splitter
from streamlev.media.video.mux.writer import VideoWriter
from streamlev.media.video.read.reader import VideoReader
from streamlev.settings.encoding import Encoding
from tests.support.micro_manager import micro_manager_file
from tests.support.mutations import COUNT, edits, mutations, overwrites, survives
from tests.support.stack_makers import noise, write_ngff, write_tiff
from tests.support.videos import make, needs_ffmpeg

SAMPLES = noise((2, 3, 8, 9), "uint16")
PAGES = SAMPLES.reshape(6, 8, 9)


@pytest.fixture
def fuzz(record_property):
    """The counts of results and errors go into pytest's report for --junitxml."""

    def run(valid, use, *mutators):
        use(valid)
        cases = (case for mutator in mutators for case in mutator(valid))
        endings = survives(cases, use)
        record_property("endings", dict(endings))
        assert endings.total() == COUNT * len(mutators)

    return run


def convert(source, folder, **options):
    """All that a job does with a stack, but for the leveling. What it writes can be read."""
    stack = open_labelled(source, **options)
    stack.relative_spacing(stack.spatial_axes)
    plan_writer(stack, folder / "out.zarr")
    if math.prod(stack.array.shape) > 10 * SAMPLES.size:
        return
    write_stack(stack, folder / "out.tif")
    try:
        written = open_labelled(folder / "out.tif")
    except InputError as error:
        pytest.fail(f"the output cannot be read: {error}")
    assert not [warning for warning in written.warnings if "OME-XML" in warning]


def converting(path, source=None):
    def use(data):
        path.write_bytes(data)
        convert(source or path, (source or path).parent)

    return use


def ome_text():
    record = {"Namespace": "streamlev", "Value": json.dumps({"origin": {"X": 1}, "no_data": 3})}
    xml = tifffile.OmeXml(UUID="urn:uuid:1")
    xml.addimage(
        SAMPLES.dtype,
        SAMPLES.shape,
        (6, 1, 1, 8, 9, 1),
        axes="CZYX",
        PhysicalSizeX=0.5,
        PhysicalSizeZ=2,
        Channel={"Name": ["a", "b"], "Color": [255, -1]},
        Plane=[{"PositionX": 1.5, "PositionXUnit": "mm"}] * 6,
        CommentAnnotation=record,
    )
    return xml.tostring()


def modulo_text():
    xml = tifffile.OmeXml(UUID="urn:uuid:1")
    xml.addimage(SAMPLES.dtype, SAMPLES.shape, (6, 1, 1, 8, 9, 1), axes="THYX")
    return xml.tostring()


DESCRIPTION, FEI, ZEISS = 270, 34682, 34118
TAG_TEXTS = {
    "OME": (DESCRIPTION, ome_text(), ""),
    "OME modulo": (DESCRIPTION, modulo_text(), ""),
    "ImageJ": (
        DESCRIPTION,
        "ImageJ=1.54\nimages=6\nchannels=2\nslices=3\nunit=um\nspacing=2.5\nfinterval=3\n"
        'zorigin=4\ncf=0\nc0=1.5\nc1=2\nvunit=HU\nstreamlev={"no_data": 3}\n',
        "",
    ),
    "shaped": (
        DESCRIPTION,
        '{"shape": [2, 3, 8, 9], "axes": "TZYX", "streamlev": {"origin": {"X": 1.5},'
        ' "scaling": {"slope": 2, "intercept": 1, "unit": "HU"}}}',
        "streamlev",
    ),
    "ScanImage": (
        DESCRIPTION,
        "frameNumbers = 1\nSI.hChannels.channelSave = [1;2]\nSI.hFastZ.enable = true\n"
        "SI.hStackManager.numSlices = 3\nSI.hStackManager.framesPerSlice = 1\n"
        "SI.hStackManager.zs = [0 2 4]\nSI.hScan2D.logAverageFactor = 1\n"
        "SI.hFastZ.numDiscardFlybackFrames = 0\nSI.hRoiManager.scanFrameRate = 30",
        "SI.",
    ),
    "Aperio": (DESCRIPTION, "Aperio Image Library v1\n9x8 RAW|AppMag = 20|MPP = 0.4990", ""),
    "MetaMorph": (
        DESCRIPTION,
        '<MetaData><PlaneInfo><prop id="spatial-calibration-x" type="float" value="0.5"/>'
        '<prop id="spatial-calibration-y" type="float" value="0.5"/>'
        '<prop id="spatial-calibration-units" type="string" value="um"/></PlaneInfo></MetaData>',
        "MetaSeries",
    ),
    "FEI": (FEI, "[Scan]\r\nPixelWidth=4.99e-007\r\nPixelHeight=4.99e-007\r\n", ""),
    "Zeiss": (ZEISS, "AP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 499 nm\r\n", ""),
}


@pytest.mark.parametrize(("code", "text", "software"), TAG_TEXTS.values(), ids=TAG_TEXTS)
def test_text_in_tiff_tags(tmp_path, fuzz, code, text, software):
    def use(data):
        tags = {"extratags": [(code, "B", len(data), data, True)] if data else []}
        tags = {"description": data} if code == DESCRIPTION else tags
        path = write_tiff(tmp_path / "in.tif", PAGES, software=software, metadata=None, **tags)
        convert(path, tmp_path)

    fuzz(text.encode(), use, edits)


# MetaMorph's table has six integers for a plane, and its tag counts planes. tifffile counts pairs.
STK_TABLE = (2, 1, 2451545, 0, 2451545, 0) * 2
STK_COUNTS = [struct.pack("<HHI", 33629, 5, count) for count in (6, 2)]
TIFF_LAYOUTS = {
    "strips": {"compression": "zlib", "rowsperstrip": 4, "resolution": (3, 3)},
    "tiles": {"tile": (16, 16), "compression": "zlib", "bigtiff": True},
    "ImageJ": {"imagej": True, "metadata": {"axes": "CYX", "Labels": ["a", "b"]}},
    "GDAL": {"extratags": [(42113, "s", 0, "3", True), (33550, "d", 3, (1, 1, 0), True)]},
    "STK": {"extratags": [(33628, "I", 2, (0, 0), True), (33629, 5, 6, STK_TABLE, True)]},
}


@pytest.mark.parametrize("layout", TIFF_LAYOUTS.values(), ids=TIFF_LAYOUTS)
def test_tiff_directories(tmp_path, fuzz, layout):
    valid = write_tiff(BytesIO(), PAGES[:2, :5, :5], **{"metadata": None, **layout}).getvalue()
    fuzz(valid.replace(*STK_COUNTS), converting(tmp_path / "in.tif"), overwrites)


def test_micro_manager_index(tmp_path, fuzz):
    valid = micro_manager_file(PAGES[0, :2], {"Slices": 2}, [(0, 0, 0, 0), (0, 1, 0, 0)])
    fuzz(valid, converting(tmp_path / "a_MMStack.tif"), overwrites)


CHUNKS = {
    "blosc 2": ("0.0.0", {"zarr_format": 2, "compressors": Blosc()}),
    "zstd 2": ("0.0.0", {"zarr_format": 2, "compressors": Zstd()}),
    "blosc 3": ("c/0/0/0", {"compressors": BloscCodec()}),
    "shard": ("c/0/0/0", {"shards": (6, 8, 9)}),
}


@pytest.mark.parametrize(("key", "options"), CHUNKS.values(), ids=CHUNKS)
def test_zarr_chunks(tmp_path, fuzz, key, options):
    zarr.create_array(store := tmp_path / "in.zarr", data=PAGES % 4, chunks=(3, 8, 9), **options)

    def use(data):
        (store / key).write_bytes(data)
        assert open_labelled(store).read().shape == PAGES.shape

    fuzz((store / key).read_bytes(), use, mutations, overwrites)


@pytest.mark.parametrize(
    ("version", "file"),
    [("0.4", ".zattrs"), ("0.4", "s0/.zarray"), ("0.5", "zarr.json"), ("0.5", "s0/zarr.json")],
)
def test_zarr_metadata(tmp_path, fuzz, version, file):
    channel = {"label": "a", "color": "FF0000", "window": {"start": 0, "end": 9}}
    ome = {"omero": {"channels": [channel] * 2}}
    store = write_ngff(tmp_path / "in.zarr", [SAMPLES], "czyx", version, ome=ome)
    valid = json.dumps(json.loads((store / file).read_text())).encode()
    fuzz(valid, converting(store / file, store), edits)


NRRD = (
    b"NRRD0005\ntype: uint16\ndimension: 4\nsizes: 9 8 3 2\nendian: little\nencoding: raw\n"
    b"space: left-posterior-superior\nspace directions: (0.5,0,0) (0,0.5,0) (0,0,2) none\n"
    b'space origin: (1,2,3)\nspace units: "mm" "mm" "mm"\nkinds: domain domain domain list\n'
    b'byte skip: 0\nline skip: 0\nstreamlev:={"channel_names": ["a", "b"]}'
)


def test_nrrd_header(tmp_path, fuzz):
    use = converting(tmp_path / "in.nrrd")
    fuzz(NRRD, lambda header: use(header + b"\n\n" + SAMPLES.tobytes()), edits, mutations)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # NumPy's, of old names for types.
@pytest.mark.parametrize("name", ["in.npy", "in.mrc"])
def test_plain_headers(tmp_path, fuzz, name):
    write_stack(open_labelled(PAGES), path := tmp_path / name)
    valid, length, use = path.read_bytes(), 128 if name == "in.npy" else 224, converting(path)
    fuzz(valid[:length], lambda header: use(header + valid[length:]), overwrites)


@pytest.mark.parametrize("form", ["cell_DAPI_z{}_t{}", "r02c03f0{}p0{}-ch1", "A0{}_{}.5um_488nm"])
def test_file_names(tmp_path, fuzz, form):
    """The edit is made to the form of all the names, so that they still look numbered."""
    plane = write_tiff(BytesIO(), PAGES[0]).getvalue()
    (folder := tmp_path / "in").mkdir()

    def use(data):
        for old in folder.iterdir():
            old.unlink()
        for a, b in ((b"1", b"1"), (b"1", b"2"), (b"2", b"1"), (b"2", b"2")):
            stem = data.replace(b"{}", a, 1).replace(b"{}", b).translate(None, b"/\0")
            (folder / f"{stem[:200].decode(errors='ignore')}.tif").write_bytes(plane)
        convert(folder, tmp_path)

    fuzz(form.encode(), use, edits)


def test_patterns(tmp_path, fuzz):
    (folder := tmp_path / "in").mkdir()
    for place in ("PA_z0", "PA_z1", "PB_z0", "PB_z1"):
        write_tiff(folder / f"s1_{place}_DAPI.tif", PAGES[0])

    def use(data):
        convert(folder, tmp_path, pattern=os.fsdecode(data))

    fuzz(b"s1_P{P}_z{Z}_*.tif", use, edits, mutations)


def test_y4m_header(tmp_path, fuzz):
    def use(header):
        (path := tmp_path / "in.y4m").write_bytes(header + b"\n" + (b"FRAME\n" + bytes(384)) * 2)
        with VideoReader(path) as reader:
            VideoWriter(reader, container_for("out.mp4"), Encoding())
            output = VideoWriter(reader, container_for("out.y4m"), Encoding())
            split = Splitter(output.picture, output.settings).split
            output.write_frames(BytesIO(), (split(*each) for each in reader.stamped()))

    fuzz(b"YUV4MPEG2 W16 H16 F25:1 Ip A1:1 C420jpeg XCOLORRANGE=FULL", use, edits, mutations)


@needs_ffmpeg
def test_matroska_patching(tmp_path, fuzz):
    title = ("-metadata:s:v", f"title=Wide{matroska.TITLE_PADDING}", "-write_crc32", 0)
    valid = (path := make(tmp_path / "in.mkv", *title, frames=1)).read_bytes()

    def use(header):
        path.write_bytes(data := header + valid[700:])
        matroska.declared_size(data)
        matroska.store_aspect(path, Fraction(4, 3))
        assert path.stat().st_size == len(data)

    fuzz(valid[:700], use, overwrites, mutations)
