"""NRRD. The axes of space are X, Y and Z, in the order in which the header lists them."""

import io
import itertools
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import nrrd
import numpy as np

from streamlev.arrays import Array, Readable
from streamlev.errors import InputError
from streamlev.media.stack.axes import distinct
from streamlev.media.stack.formats.medical.gzipped import HeaderAndSamples, open_gzipped
from streamlev.media.stack.formats.medical.header import SourceHeader
from streamlev.media.stack.formats.medical.real_values import RealValueSink, with_real_values
from streamlev.media.stack.formats.record import provenance_in
from streamlev.media.stack.geometry import affine_of, flips, with_affine
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.model import SPACE, UNLABELLED, Extra, Stack, is_spacing
from streamlev.media.stack.raw import RawArray
from streamlev.media.stack.units import METRES, SYMBOLS, unit_named
from streamlev.media.stack.views import InMemory
from streamlev.media.stack.writer import Writable

# The signs that take x and y to left and posterior.
_ANATOMICAL = {
    **dict.fromkeys(("lps", "left-posterior-superior", "scanner-xyz"), (1, 1)),
    **dict.fromkeys(("las", "left-anterior-superior"), (1, -1)),
    **dict.fromkeys(("ras", "right-anterior-superior"), (-1, -1)),
}
_COLOR_KINDS = {3: "RGB-color", 4: "RGBA-color"}
_UNKNOWN_KINDS = ("???", "none")
_MOST_AXES = 16
_PER_AXIS = ("kinds", "labels", "spacedirections")
_RECORD = "streamlev:="
# Fields on how the samples are stored, which a writer always sets anew.
_STORAGE = {"type", "endian", "encoding", "datafile", "lineskip", "byteskip", "min", "max"}
_STORAGE |= {_RECORD}
_GEOMETRY = {"dimension", "sizes", "kinds", "labels", "spacings", "units", "space"}
_GEOMETRY |= {"spacedimension", "spacedirections", "spaceorigin", "spaceunits"}


class NrrdLayout(SourceHeader):
    """Its header is the lines that say what the samples are, and the encoding."""


def open_nrrd(path: str) -> Stack:
    # Numbers that are too large become infinite or negative, and are refused as such.
    with decoding(path), Path(path).open("rb") as file, np.errstate(all="ignore"):
        lines = _header_lines(file, path)
        # pynrrd would take a user's key, such as `type:=`, for the field of that name.
        fields = nrrd.read_header(line for line in lines if not _key(line).endswith(":="))
        header = {_key(name): value for name, value in fields.items()}
        if missing := {"type", "sizes", "encoding"} - header.keys():
            raise InputError(f"{path} has no {min(missing)!r} in its header; it may be damaged")
        _check_axes(path, header)
        directions = _directions(header)
        axes = _axes(header, directions)
        full = Path(path).absolute()
        data = full.parent / header.get("datafile", full)
        array = _array(path, header, axes, data, file.tell() if data == full else 0)
        stack = Stack(array, axes, name=path, files=tuple(map(str, dict.fromkeys((full, data)))))
        stack = _calibrated(stack, header, directions)
        record = next((line[len(_RECORD) :] for line in lines if _key(line) == _RECORD), "{}")
        names = tuple((noted := json.loads(record)).get("channel_names", ()))
        stack = replace(stack, provenance=provenance_in(noted))
    kept = [line for line in lines[1:] if _key(line) not in _STORAGE]
    if any(_key(line) not in _GEOMETRY for line in kept if not line.startswith("#")):
        stack = replace(stack, extras={**stack.extras, Extra.NRRD_HEADER: None})
    if isinstance(array, InMemory):
        stack = stack.warn(f"its encoding, {header['encoding']}, was read whole into memory")
    return replace(
        stack,
        channel_names=names if len(names) == stack.sizes.get("C", 1) else (),
        layout=NrrdLayout.of(stack, (kept, header["encoding"])),
    )


def _header_lines(file: BinaryIO, path: str) -> list[str]:
    """Decoded here, since pynrrd drops what is not ASCII, and would read µm as m."""
    if file.read(4) != b"NRRD":
        raise InputError(f"{path} does not start with a NRRD header; it may be damaged")
    file.seek(0)
    lines = []
    while line := file.readline().rstrip():
        try:
            lines.append(line.decode())
        except UnicodeDecodeError:
            lines.append(line.decode("latin-1"))
        if _key(lines[-1]) == "datafile" and re.search(rb": *LIST|%\d*d\S* +-?\d", line):
            raise InputError(f"{path} has its samples in many files; join them with `unu save`")
    return lines


def _key(line: str) -> str:
    """A field's name, without the spaces that NRRD makes optional, or a user's key with `:=`."""
    if ":=" in line.partition(": ")[0]:
        return line[: line.index(":=") + 2]
    return line.partition(":")[0].replace(" ", "").lower()


def _check_axes(path: str, header: Mapping[str, Any]) -> None:
    count = len(header["sizes"])
    if not 0 < count <= _MOST_AXES:
        raise InputError(f"{path} has {count} axes, and NRRD allows 16; it may be damaged")
    lengths = {key: len(header[key]) for key in _PER_AXIS if key in header}
    for key, length in {"dimension": header.get("dimension", count), **lengths}.items():
        if length != count:
            raise InputError(
                f"{path} has {count} sizes, and its {key!r} gives another number of axes;"
                " correct its header"
            )


def _directions(header: Mapping[str, Any]) -> list[Any]:
    """The step in space along each of the header's axes, or None."""
    rows = header.get("spacedirections", [None] * len(header["sizes"]))
    return [None if row is None or np.isnan(row).any() else np.array(row) for row in rows]


def _axes(header: Mapping[str, Any], directions: list[Any]) -> str:
    count, has_directions = len(header["sizes"]), "spacedirections" in header
    kinds = [kind.lower() for kind in header.get("kinds", ["???"] * count)]
    labels = header.get("labels", [""] * count)
    # ITK writes a fourth dimension as one more of space.
    domain, letters = iter("XYZT"), []
    for kind, label, direction in zip(kinds, labels, directions, strict=True):
        if kind == "time" or label.lower() in ("t", "time"):
            letters.append("T")
        elif direction is not None or (kind in ("domain", "space") and not has_directions):
            letters.append(next(domain, "C"))
        elif kind in _UNKNOWN_KINDS and not has_directions:
            letters.append(UNLABELLED)
        elif re.fullmatch("[A-W]", label):
            letters.append(label)
        else:
            letters.append("S" if kind.endswith("color") else "C")
    return distinct("".join(reversed(letters)))


def _array(path: str, header: Mapping[str, Any], axes: str, data: Path, start: int) -> Readable:
    shape, encoding = tuple(map(int, header["sizes"][::-1])), header["encoding"].lower()
    if min(shape) < 1 or header["type"] == "block":
        raise InputError(f"{path} holds no image: it has {shape} of {header['type']}")
    if not data.is_file():
        raise InputError(f"{path} has its samples in {data}, which is missing")
    if not 0 <= header.get("lineskip", 0) <= data.stat().st_size:
        raise InputError(f"{path} has a line skip that leads out of its data; correct its header")
    skip = header.get("byteskip", 0)
    if encoding != "raw" and (encoding not in ("gz", "gzip") or skip < 0):
        return InMemory(nrrd.read(path, index_order="C")[0])
    # pynrrd has no public name for its table of types, so it is asked to read no samples.
    empty = {"dimension": 1, "sizes": np.array([0]), "encoding": "raw", "type": header["type"]}
    order = {"endian": header["endian"]} if "endian" in header else {}
    stored = nrrd.read_data(empty | order, io.BytesIO()).dtype
    with data.open("rb") as file:
        file.seek(start)
        start += sum(map(len, itertools.islice(file, header.get("lineskip", 0))))
    if encoding != "raw":
        return open_gzipped(str(data), start, skip, shape, stored, axes)
    if skip < 0:
        skip = max(data.stat().st_size - start - math.prod(shape) * stored.itemsize, 0)
    return RawArray(str(data), start + skip, shape, stored).checked()


def _calibrated(stack: Stack, header: Mapping[str, Any], directions: list[Any]) -> Stack:
    letters = stack.axes[::-1]
    if set(letters) == {UNLABELLED} and len(letters) <= len(SPACE):
        letters = "XYZ"[: len(letters)]
    steps = dict(zip(letters, map(float, header.get("spacings", ())), strict=False))
    vectors = {a: row for a, row in zip(letters, directions, strict=True) if row is not None}
    if "T" in vectors:
        steps["T"] = float(np.linalg.norm(vectors.pop("T")))
    spacing = {a: abs(size) for a, size in steps.items() if a in "TZYX" and is_spacing(abs(size))}
    named = zip(letters, map(unit_named, header.get("units", ())), strict=False)
    units = {letter: unit for letter, unit in named if unit and letter in spacing}
    stack = replace(stack, spacing=spacing, units=units)
    if not vectors:
        signed = {letter: steps[letter] for letter in spacing if letter in SPACE}
        return _along_own_axes(stack, header, letters, signed)
    # A column of zeros is an axis that the file does not have.
    affine = np.zeros((4, 4))
    for column, vector in enumerate([*map(vectors.get, "XYZ"), header.get("spaceorigin")]):
        if vector is not None:
            affine[: min(len(vector), 3), column] = np.nan_to_num(vector[:3], posinf=np.inf)
    signs = _ANATOMICAL.get(re.sub("(-time|t)$", "", header.get("space", "").lower()))
    # ITK and 3D Slicer name no unit, and mean millimetres.
    unit = _to_one_unit(affine, header.get("spaceunits") or ["mm" if signs else ""])
    if not np.isfinite(np.linalg.norm(affine)):
        raise InputError(f"{stack.name} has an infinite direction or origin; correct its header")
    if "Z" not in vectors and affine[2, :2].any():
        # A plane that is turned in space needs its normal, or the affine would be singular.
        normal = np.cross(affine[:3, 0], affine[:3, 1])
        affine[:3, 2] = normal / (np.linalg.norm(normal) or 1)
    affine[:2] *= np.reshape(signs or (1, 1), (2, 1))
    return with_affine(stack, affine, unit, anatomical=bool(signs))


def _along_own_axes(
    stack: Stack, header: Mapping[str, Any], letters: str, steps: Mapping[str, float]
) -> Stack:
    """Placed as ITK places a file without directions: a negative spacing reverses its axis."""
    extras = {**stack.extras, **flips("".join(a for a, step in steps.items() if step < 0))}
    starts = dict(zip(letters, header.get("axismins", ()), strict=False))
    centers = header.get("centers", "").split() or header.get("centerings", ())
    nodes = {letter for letter, kind in zip(letters, centers, strict=False) if kind == "node"}
    # An axis starts at the edge of its first cell, or at its first node.
    origin = {
        letter: float(starts.get(letter, math.nan)) + (0 if letter in nodes else step / 2)
        for letter, step in steps.items()
    }
    if any(origin.values()) and all(map(math.isfinite, origin.values())):
        extras[Extra.ORIGIN] = origin
    return replace(stack, extras=extras)


def _to_one_unit(affine: Array, names: Sequence[str]) -> str | None:
    """Each axis of the world has a unit. Convert the rows to the largest, and return that."""
    units = [unit_named(name) or "" for name in names[:3]]
    largest = max((unit for unit in units if unit in METRES), key=METRES.__getitem__, default="")
    for row, unit in zip(affine, units, strict=False):
        if unit in METRES:
            # Twelve digits keep a power of ten exact.
            row /= float(f"{METRES[largest] / METRES[unit]:.12g}")
    return largest or units[0] or None


class NrrdWriter(HeaderAndSamples):
    def __init__(self, stack: Stack, name: str) -> None:
        if name.lower().endswith(".nhdr"):
            raise InputError(f"{name}: a detached header is only read; end the name in .nrrd")
        super().__init__(with_real_values(stack), name)
        dtype, self._scaling = self.stack.array.dtype, stack.extras.get(Extra.SCALING)
        self._stored = np.dtype({"bool": "uint8", "float16": "float32"}.get(dtype.name, dtype))
        if self._scaling:
            self._warn(f"NRRD has no value scaling, so it is applied, and the type is {dtype}")
        elif self._stored != dtype:
            self._warn(f"NRRD has no {dtype}, so the same values are stored as {self._stored}")
        kept = [Extra.DIRECTIONS, Extra.ORIGIN]
        if source := NrrdLayout.kept_by(stack):
            self._lines, self._is_raw = source[0], source[1] == "raw"
            kept.append(Extra.NRRD_HEADER)
        else:
            self._arrange(self._order())
            self._lines, self._is_raw = _lines(self._geometry()), False
        self._keep_only(kept)
        self.rewrites_samples = not self._is_raw

    def _order(self) -> str:
        """Any other axes, then space, then colour. A plane that lies in 3D space gets a Z."""
        sizes = self.stack.sizes
        others = "".join(a for a, size in sizes.items() if a not in "ZYXS" and size > 1)
        directions = self.stack.extras.get(Extra.DIRECTIONS)
        is_volume = "Z" in sizes or (directions and "Z" in directions.vectors)
        return others + ("ZYX" if is_volume else "YX") + "S" * ("S" in sizes)

    def _geometry(self) -> dict[str, object]:
        stack, letters = self.stack, self.stack.axes[::-1]
        rank = 3 if "Z" in letters else 2
        unit = next((u for a in SPACE[::-1] if (u := stack.units.get(a)) in METRES), None)
        affine = affine_of(stack, unit)[:rank]
        steps = [affine[:, "XYZ".index(a)] if a in SPACE else None for a in letters]
        kinds = dict.fromkeys(SPACE, "domain")
        kinds["S"] = _COLOR_KINDS.get(stack.sizes.get("S", 0), "vector")
        directions = stack.extras.get(Extra.DIRECTIONS)
        fields: dict[str, object] = {"dimension": len(letters)}
        if directions and directions.anatomical and rank == 3:
            fields["space"] = "left-posterior-superior"
        else:
            fields["space dimension"] = rank
        fields |= {
            "sizes": " ".join(map(str, stack.array.shape[::-1])),
            "space directions": " ".join(map(nrrd.format_optional_vector, steps)),
            "space origin": nrrd.format_vector(affine[:, 3]),
            # ITK would take the kind "time" for an axis of space, and refuse the file.
            "kinds": " ".join(kinds.get(letter, "list") for letter in letters),
            "labels": _quoted(letters),
        }
        if unit:
            fields["space units"] = _quoted([_symbol(unit)] * rank)
        if "T" in letters and "T" in stack.spacing:
            time = _symbol(stack.units.get("T", ""))
            times = (stack.spacing["T"] if letter == "T" else math.nan for letter in letters)
            fields["spacings"] = " ".join(map(str, times))
            fields["units"] = _quoted(time if letter == "T" else "" for letter in letters)
        return fields

    def _sink(self, location: str) -> Writable:
        stack = self.stack
        record = {"channel_names": stack.channel_names, **(stack.provenance or {})}
        storage = {
            "type": {"float32": "float", "float64": "double"}.get(self._stored.name, self._stored),
            "endian": "little",
            "encoding": "raw" if self._is_raw else "gzip",
        }
        lines = ["NRRD0005", *_lines(storage), *self._lines, _RECORD + json.dumps(record)]
        header = "\n".join([*lines, "\n"]).encode()
        sink = self._raw_sink(location, header, b"", self._stored.newbyteorder("<"))
        return RealValueSink(sink, self._scaling, stack.array.dtype) if self._scaling else sink


def _lines(fields: Mapping[str, object]) -> list[str]:
    return [f"{name}: {value}" for name, value in fields.items()]


def _quoted(words: Iterable[str]) -> str:
    return " ".join(map(json.dumps, words))


def _symbol(unit: str) -> str:
    """In ASCII, as NRRD requires."""
    symbol = SYMBOLS.get(unit, unit).replace("\N{MICRO SIGN}", "u")
    return symbol if symbol.isascii() else unit
