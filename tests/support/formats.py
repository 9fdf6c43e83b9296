"""Makers of small DICOM, HDF5, CZI, LIF and ND2 files, and checks for every reader."""

import pickle
import struct
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pydicom
from pydicom import uid
from pylibCZIrw import czi

from streamlev import Recipe, simplify_stack
from streamlev.media.stack import open_labelled
from tests.support.stack_readers import assert_same

UNCHANGED = Recipe(max_error=0)
AXIAL = (1, 0, 0, 0, 1, 0)


def samples(shape, dtype="uint16", seed=0):
    return np.random.default_rng(seed).integers(0, 120, shape).astype(dtype)


def convert(source, target, **options):
    """Run a whole job that changes no sample, and return its warnings as one text."""
    return "\n".join(simplify_stack(source, target, UNCHANGED, **options).warnings)


def assert_reads(source, expected, axes, **options):
    """The stack has these axes, and any box of it is right after pickling, from several threads."""
    stack = open_labelled(source, **options)
    assert stack.axes == axes
    assert_same(stack.read(), expected)
    array, chance = pickle.loads(pickle.dumps(stack.array)), np.random.default_rng(0)
    ends = [
        [sorted(chance.choice(n + 1, 2, False).tolist()) for n in array.shape] for _ in range(6)
    ]
    boxes = [tuple(slice(*pair) for pair in box) for box in ends]
    with ThreadPoolExecutor(3) as pool:
        for box, block in zip(boxes, pool.map(array.__getitem__, boxes), strict=True):
            assert_same(block, expected[box])
    return stack


def dicom_item(**tags):
    item = pydicom.Dataset()
    item.update(tags)
    return item


def dicom_dataset(pixels, position=None, **tags):
    dataset = dicom_item(SOPClassUID=uid.CTImageStorage, Modality="CT", SeriesInstanceUID="1.2.3")
    dataset.set_pixel_data(pixels, "MONOCHROME2", 8 * pixels.itemsize)
    if position is not None:
        dataset.ImagePositionPatient = [round(float(value), 6) for value in position]
        dataset.ImageOrientationPatient = list(AXIAL)
        dataset.PixelSpacing = [0.5, 0.25]
    dataset.update(tags)
    return dataset


def write_dicom(path, pixels, position=None, **tags):
    path.parent.mkdir(exist_ok=True, parents=True)
    dicom_dataset(pixels, position, **tags).save_as(path, enforce_file_format=True)
    return path


def write_czi(path, scenes, **metadata):
    """Each scene is TCZYX or TCZYXS, and lies to the right of the one before."""
    with czi.create_czi(str(path)) as file:
        for number, scene in enumerate(scenes):
            for t, c, z in np.ndindex(scene.shape[:3]):
                plane = {"T": t, "C": c, "Z": z}
                file.write(scene[t, c, z], (100 * number - 7, 3), plane, scene=number)
        file.write_metadata(**metadata)
    return path


def write_lif(path, images):
    """Each image is a name, an array of uint16, and its axes. Steps are 2 µm, or 2 s."""
    numbers, elements, blocks = {"X": 1, "Y": 2, "Z": 3, "T": 4, "M": 10}, "", b""
    for number, (name, array, axes) in enumerate(images):
        channels, dimensions = [0], ""
        for letter, size, stride in zip(axes, array.shape, array.strides, strict=True):
            if letter == "C":
                channels = [index * stride for index in range(size)]
                continue
            unit, step = {"T": ("s", 2), "M": ("", 1)}.get(letter, ("m", 2e-6))
            dimensions += (
                f'<DimensionDescription DimID="{numbers[letter]}" NumberOfElements="{size}"'
                f' Origin="0" Length="{step * (size - 1)}" Unit="{unit}" BytesInc="{stride}"'
                ' BitInc="0"/>'
            )
        described = "".join(
            '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="1"'
            ' NameOfMeasuredQuantity="" Unit="" LUTName="Green" IsLUTInverted="0" BitInc="0"'
            f' BytesInc="{offset}"/>'
            for offset in channels
        )
        elements += (
            f'<Element Name="{name}"><Data><Image><ImageDescription><Channels>{described}'
            f"</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
            f'<Memory Size="{array.nbytes}" MemoryBlockID="MemBlock_{number}"/></Element>'
        )
        label = f"MemBlock_{number}".encode("utf-16-le")
        start = (0x70, 14 + len(label), 0x2A, array.nbytes, 0x2A, len(label) // 2)
        blocks += struct.pack("<IIBQBI", *start) + label + array.tobytes()
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project">'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    ).encode("utf-16-le")
    path.write_bytes(struct.pack("<IIBI", 0x70, 5 + len(xml), 0x2A, len(xml) // 2) + xml + blocks)
    return path


def write_hdf5(path, datasets, **options):
    with h5py.File(path, "w") as file:
        for name, array in datasets.items():
            file.create_dataset(name, data=array, **options)
    return path


def _nd2_item(name, value):
    """One value, or a dict of them, in Nikon's binary encoding."""
    code = {bool: 1, int: 3, float: 6, str: 8, dict: 11}[type(value)]
    start = bytes([code, len(name) + 1]) + f"{name}\0".encode("utf-16-le")
    if isinstance(value, str):
        return start + f"{value}\0".encode("utf-16-le")
    if not isinstance(value, dict):
        return start + struct.pack({1: "?", 3: "<I", 6: "<d"}[code], value)
    items = b"".join(_nd2_item(*item) for item in value.items())
    lengths = struct.pack("<IQ", len(value), len(start) + 12 + len(items))
    return start + lengths + items + bytes(8 * len(value))


def write_nd2(path, array, recorded=None):
    """`array` is TPZCYX, of uint16. Only the first `recorded` frames are written."""
    times, positions, slices, channels, height, width = array.shape
    frames = np.moveaxis(array, 3, -1).reshape(-1, height, width, channels)[:recorded]
    points = {
        f"i{n:010}": {"dPosX": 1.0, "dPosY": 2.0, "dPosName": f"well {n}"} for n in range(positions)
    }
    loops = [
        (
            4,
            {
                "uiCount": slices,
                "dZStep": 2.0,
                "dZLow": 0.0,
                "dZHigh": 2.0 * (slices - 1),
                "iType": 2,
            },
        ),
        (2, {"uiCount": positions, "Points": points}),
        (1, {"uiCount": times, "dStart": 0.0, "dPeriod": 1500.0, "dDuration": 0.0}),
    ]
    experiment = {}
    for kind, parameters in loops:
        inner = {"ppNextLevelEx": {"i0000000000": experiment}} if experiment else {}
        experiment = {"eType": kind, "uLoopPars": parameters, **inner}
    attributes = {"uiWidth": width, "uiHeight": height, "uiWidthBytes": 2 * width * channels}
    attributes |= {"uiComp": channels, "uiSequenceCount": len(frames)}
    attributes |= {"uiBpcInMemory": 16, "uiBpcSignificant": 16}
    plane = {"uiCompCount": 1, "uiColor": 255, "pFluorescentProbe": {"m_sName": "dye"}}
    planes = {f"a{n}": {"sDescription": f"dye {n}", **plane} for n in range(channels)}
    picture = {"bCalibrated": True, "dCalibration": 0.25}
    picture["sPicturePlanes"] = {"uiCount": channels, "sPlaneNew": planes}
    chunks = {
        "ImageAttributesLV!": _nd2_item("SLxImageAttributes", attributes),
        "ImageMetadataLV!": _nd2_item("SLxExperiment", experiment),
        "ImageMetadataSeqLV|0!": _nd2_item("SLxPictureMetadata", picture),
        **{f"ImageDataSeq|{n}!": bytes(8) + frame.tobytes() for n, frame in enumerate(frames)},
    }

    def chunk(name, data, name_bytes=32):
        sizes = struct.pack("<IIQ", 0x0ABECEDA, name_bytes, len(data))
        return sizes + name.encode().ljust(name_bytes, b"\0") + data

    content, index = chunk("ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0")), b""
    for name, data in chunks.items():
        index += name.encode() + struct.pack("<QQ", len(content), len(data))
        content += chunk(name, data, 4072 if name.startswith("ImageData") else 32)
    index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    path.write_bytes(content + chunk("ND2 FILEMAP SIGNATURE NAME 0001!", index))
    return path
