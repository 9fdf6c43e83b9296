"""BigDataViewer's HDF5: a dataset for each time point and setup, which an XML file describes.

Setups that differ only in their channel make one series. Tiles, angles and illuminations do not.
"""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from streamlev.errors import InputError
from streamlev.media.stack.axes import choose_series
from streamlev.media.stack.formats.hdf5.array import Hdf5Array, Volumes
from streamlev.media.stack.formats.hdf5.sources import files_of
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.model import Extra, Stack, is_spacing
from streamlev.media.stack.units import unit_named


@dataclass(frozen=True)
class _Setup:
    group: str
    times: tuple[str, ...]
    """The groups of the time points at which it was recorded."""
    view: str
    """Its attributes other than the channel, such as "angle 0, tile 3"."""
    channel: str
    channel_name: str
    steps: tuple[float, ...]
    """Along X, Y and Z."""
    unit: str | None


def is_project(file: Any) -> bool:
    return any(re.fullmatch(r"s\d\d+", name) and f"{name}/resolutions" in file for name in file)


def open_project(name: str, xml: Path, series: int | str | None) -> Stack:
    """`name` is the XML file, or the HDF5 file, which is then read even if `xml` is missing."""
    root, path = ElementTree.Element("SpimData"), Path(name)
    if xml.is_file():
        with decoding(str(xml)):
            root = ElementTree.parse(xml).getroot()
    if path == xml:
        if not (stored := root.findtext(".//ImageLoader/hdf5")):
            raise InputError(f"{name} does not keep its images in HDF5; export them as XML/HDF5")
        path = xml.parent / root.findtext("BasePath", ".") / stored
        if not path.is_file():
            raise InputError(f"{name} has its images in {path}, which is missing")
    with decoding(str(path)), h5py.File(path) as file:
        groups = _series(file, _setups(file, root))
        if not groups:
            raise InputError(f"{path} holds none of the project's images; it may be incomplete")
        names = [setups[0].view or setups[0].group for setups in groups]
        index, notes = choose_series(name, names, series)
        stack = _stack(name, file, groups[index]).warn(*notes)
    if not xml.is_file():
        return stack.warn(f"{xml.name} is missing, and with it the spacing and the channels")
    return replace(stack, files=(*stack.files, str(xml.absolute())))


def _setups(file: Any, root: ElementTree.Element) -> list[_Setup]:
    def numbered(prefix: str) -> list[str]:
        names = (name for name in file if re.fullmatch(rf"{prefix}\d+", name))
        return sorted(names, key=lambda name: int(name[1:]))

    described = {int(e.findtext("id", "")): e for e in root.iterfind(".//ViewSetups/ViewSetup")}
    names = {e.findtext("id"): e.findtext("name") for e in root.iterfind(".//Attributes/Channel")}
    setups, all_times = [], numbered("t")
    for group in numbered("s"):
        element = described.get(int(group[1:]), ElementTree.Element("ViewSetup"))
        attributes = {child.tag: child.text or "" for child in element.iterfind("attributes/*")}
        channel = attributes.pop("channel", "")
        view = ", ".join(f"{key} {value}" for key, value in attributes.items() if value.strip())
        steps = tuple(map(float, element.findtext("voxelSize/size", "").split()))
        unit = unit_named(element.findtext("voxelSize/unit"))
        # A link to a partition that is missing counts, so that opening it fails.
        times = tuple(time for time in all_times if group in file[time])
        if times:
            setups.append(
                _Setup(group, times, view, channel, names.get(channel) or "", steps, unit)
            )
    return setups


def _cells(file: Any, time: str, setup: _Setup) -> Any:
    return file[f"{time}/{setup.group}/0/cells"]


def _series(file: Any, setups: list[_Setup]) -> list[list[_Setup]]:
    alike = defaultdict(list)
    for setup in setups:
        cells = _cells(file, setup.times[0], setup)
        alike[setup.view, setup.times, setup.steps, cells.shape, cells.dtype].append(setup)
    series = []
    for group in alike.values():
        are_channels = len({setup.channel for setup in group}) == len(group)
        series += [group] if are_channels else [[replace(setup, view="")] for setup in group]
    return series


def _stack(name: str, file: Any, setups: list[_Setup]) -> Stack:
    first = setups[0]
    datasets = [_cells(file, time, setup) for time in first.times for setup in setups]
    volumes = tuple(map(Hdf5Array.of, datasets))
    if len({(volume.shape, volume.dtype) for volume in volumes}) > 1 or datasets[0].ndim != 3:
        raise InputError(
            f"{name}: the volumes of {first.group} differ in size; choose one, as in"
            f" --series {datasets[0].name}"
        )
    dtype = volumes[0].dtype
    # BigDataViewer stores uint16 as int16. Its newer files name any other type.
    if dtype == np.int16 and file[first.group].attrs.get("dataType") not in ("int16", b"int16"):
        dtype = np.dtype(np.uint16)
    outer = {a: n for a, n in {"T": len(first.times), "C": len(setups)}.items() if n > 1}
    array = Volumes(name, (*outer.values(), *volumes[0].shape), dtype, 3, volumes)
    spacing = {a: size for a, size in zip("XYZ", first.steps, strict=False) if is_spacing(size)}
    files = [str(Path(file.filename).absolute()), *(f for d in datasets for f in files_of(d))]
    names = tuple(setup.channel_name for setup in setups)
    return Stack(
        array,
        "".join(outer) + "ZYX",
        spacing,
        dict.fromkeys(spacing, first.unit) if first.unit else {},
        names if any(names) else (),
        extras={Extra.ACQUISITION: None},
        name=name,
        files=tuple(dict.fromkeys(files)),
    )
