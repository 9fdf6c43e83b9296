"""Readers that share no code with streamlev, to judge what it writes."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models import v04, v05

# mrcfile's own reader does something that NumPy 2.5 deprecates.
USES_MRCFILE = pytest.mark.filterwarnings("ignore:Setting the dtype:DeprecationWarning")

UNITS = {"µm": "micrometer", "micron": "micrometer", "mm": "millimeter", "nm": "nanometer"}
UNITS |= {"Å": "angstrom", "s": "second", "sec": "second"}


@dataclass
class Image:
    samples: np.ndarray
    axes: str
    spacing: dict = field(default_factory=dict)
    units: dict = field(default_factory=dict)
    channels: list = field(default_factory=list)

    def ordered(self, axes):
        """The samples along `axes`; any other axis must have length 1."""
        extra = tuple(i for i, letter in enumerate(self.axes) if letter not in axes)
        kept = [letter for letter in self.axes if letter in axes]
        return self.samples.squeeze(extra).transpose([kept.index(letter) for letter in axes])


def read_tiff(path):
    with tifffile.TiffFile(path) as tiff:
        [series] = tiff.series
        image = Image(series.asarray(), series.axes)
        if tiff.is_ome:
            pixels = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]["Pixels"]
            keys = {letter: f"PhysicalSize{letter}" for letter in "ZYX"} | {"T": "TimeIncrement"}
            for letter, key in keys.items():
                if key in pixels:
                    image.spacing[letter] = pixels[key]
                    image.units[letter] = UNITS.get(pixels[f"{key}Unit"])
            channels = np.atleast_1d(pixels["Channel"])
            image.channels = [channel["Name"] for channel in channels if "Name" in channel]
        elif tiff.is_imagej and (unit := tiff.imagej_metadata.get("unit")):
            x, y = tiff.pages.first.resolution
            image.spacing = {"Z": tiff.imagej_metadata.get("spacing", 1), "Y": 1 / y, "X": 1 / x}
            image.units = dict.fromkeys("ZYX", UNITS[unit])
    return image


def read_ome_zarr(path):
    """The full-resolution image, once the store has passed ome-zarr-models."""
    group = zarr.open_group(path, mode="r")
    if "bioformats2raw.layout" in group.attrs.get("ome", group.attrs):
        group = group["0"]
    (v04 if group.metadata.zarr_format == 2 else v05).Image.from_zarr(group)
    ome = group.attrs.get("ome", group.attrs)
    [multiscale] = ome["multiscales"]
    first = multiscale["datasets"][0]
    image = Image(group[first["path"]][...], "".join(a["name"] for a in multiscale["axes"]).upper())
    scale = first["coordinateTransformations"][0]["scale"]
    for letter, axis, size in zip(image.axes, multiscale["axes"], scale, strict=True):
        if "unit" in axis:
            image.spacing[letter], image.units[letter] = size, axis["unit"]
    channels = ome.get("omero", {}).get("channels", [])
    image.channels = [channel["label"] for channel in channels if "label" in channel]
    return image


def read(path):
    return read_ome_zarr(path) if Path(path).is_dir() else read_tiff(path)


def ome_attributes(path):
    path = Path(path)
    if (path / ".zattrs").exists():
        return json.loads((path / ".zattrs").read_text())
    return json.loads((path / "zarr.json").read_text())["attributes"]["ome"]


def assert_same(actual, expected):
    assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype.newbyteorder("="))
    assert np.array_equal(actual, expected)


def assert_calibrated(image, spacing, unit):
    assert {letter: image.spacing[letter] for letter in spacing} == pytest.approx(spacing, rel=1e-6)
    assert {image.units[letter] for letter in spacing} <= {unit}


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}
