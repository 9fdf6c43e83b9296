"""NIfTI-1 and NIfTI-2. The file's first three dimensions are X, Y and Z, and its fourth is T."""

import gzip
import io
import json
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from nibabel import Nifti1Header, Nifti2Header
from nibabel.nifti1 import Nifti1Extension
from nibabel.spatialimages import HeaderDataError

from streamlev.arrays import Array, Readable
from streamlev.errors import InputError
from streamlev.media.stack.formats.medical.gzipped import HeaderAndSamples, open_gzipped
from streamlev.media.stack.formats.medical.header import SourceHeader
from streamlev.media.stack.formats.record import provenance_in
from streamlev.media.stack.geometry import affine_of, with_affine
from streamlev.media.stack.library_errors import decoding, muted
from streamlev.media.stack.model import SPACE, Extra, Scaling, Stack, is_spacing
from streamlev.media.stack.raw import RawArray
from streamlev.media.stack.units import METRES, SECONDS
from streamlev.media.stack.writer import Writable

_DIMENSIONS = "XYZTCVW"
# NIfTI's x and y point right and anterior, and a stack's left and posterior.
_FLIP_XY = np.diag([-1.0, -1.0, 1.0, 1.0])
_LENGTH_UNITS = {"meter": 1, "millimeter": 2, "micrometer": 3}
_TIME_UNITS = {"second": 8, "millisecond": 16, "microsecond": 24}
_COLOR_TYPES = {3: "RGB", 4: "RGBA"}
_LABEL_INTENTS = (1002, 1003)
_CIFTI_INTENTS = range(3000, 3100)
_LONGEST_NIFTI1_AXIS = 32767
_LARGEST_EXTENSION_BYTES = 1 << 27
_RECORD_START = b'{"streamlev":'


class NiftiLayout(SourceHeader):
    """Its header is nibabel's."""


def open_nifti(path: str) -> Stack:
    with decoding(path), muted("nibabel.global"):
        header, is_gzip = _read_header(path)
        record = _record(header)
        shape, stored = header.get_data_shape()[::-1], header.get_data_dtype()
        axes = _axes(len(shape), record)
        if stored.names:
            shape, axes, stored = (*shape, len(stored.names)), f"{axes}S", np.dtype(np.uint8)
        if stored.kind not in "iuf":
            raise InputError(f"{path} holds {stored}, and only real numbers can be leveled")
        if min(shape) < 1:
            raise InputError(f"{path} holds no image: its shape is {shape}")
        full = str(Path(path).absolute())
        offset = max(header.get_data_offset(), header.single_vox_offset)
        array: Readable
        if is_gzip:
            array = open_gzipped(full, 0, offset, shape, stored, axes)
        else:
            array = RawArray(full, offset, shape, stored).checked()
        stack = Stack(array, axes, extras=_extras(header), name=path, files=(full,))
        stack = _calibrated(stack, header)
        names = tuple(map(str, record.get("channel_names", ())))
    return replace(
        stack,
        channel_names=names if len(names) == stack.sizes.get("C", 1) else (),
        categorical=header["intent_code"] in _LABEL_INTENTS,
        layout=NiftiLayout.of(stack, header),
        provenance=provenance_in(record),
    )


def _read_header(path: str) -> tuple[Any, bool]:
    """The header, and whether the file is compressed, whatever its name says."""
    with Path(path).open("rb") as file:
        is_gzip = file.read(2) == b"\x1f\x8b"
    with gzip.open(path) if is_gzip else Path(path).open("rb") as file:
        start = file.read(Nifti2Header.sizeof_hdr)
        if start[344:347] == b"n+1":
            header_type = Nifti1Header
        elif start[4:7] == b"n+2":
            header_type = Nifti2Header
        else:
            raise InputError(f"{path} does not start with a NIfTI header; it may be damaged")
        file.seek(0)
        header = header_type.from_fileobj(_ShortReads(file))
    if header["intent_code"] in _CIFTI_INTENTS:
        raise InputError(f"{path} is CIFTI, which holds no image; give a NIfTI volume")
    return header, is_gzip


class _ShortReads:
    """Refuses the huge extension that a damaged header announces, rather than allocating it."""

    def __init__(self, file: io.BufferedIOBase) -> None:
        self._file, self.tell = file, file.tell

    def read(self, size: int) -> bytes:
        if not 0 <= size <= _LARGEST_EXTENSION_BYTES:
            raise ValueError("a header extension has an impossible size")
        return self._file.read(size)


def _is_record(extension: Any) -> bool:
    return bool(extension.content.startswith(_RECORD_START))


def _record(header: Any) -> dict[str, Any]:
    """What `NiftiWriter` notes in an extension, for want of fields in the header."""
    for extension in filter(_is_record, header.extensions):
        with suppress(ValueError):
            return dict(json.loads(extension.content.rstrip(b"\0"))["streamlev"])
    return {}


def _axes(ndim: int, record: dict[str, Any]) -> str:
    axes, noted = _DIMENSIONS[:ndim][::-1], str(record.get("axes", "")).removesuffix("S")
    return noted if len(set(noted)) == len(noted) == ndim and noted[-4:] == axes[-4:] else axes


def _extras(header: Any) -> dict[Extra, Any]:
    extras: dict[Extra, Any] = {}
    slope, intercept = header.get_slope_inter()
    if slope is not None and (slope, intercept) != (1, 0) and not header.get_data_dtype().names:
        extras[Extra.SCALING] = Scaling(slope, intercept)
    has_extensions = not all(map(_is_record, header.extensions))
    if header["intent_code"] or header["slice_code"] or has_extensions:
        extras[Extra.NIFTI_HEADER] = None
    return extras


def _calibrated(stack: Stack, header: Any) -> Stack:
    code, length = int(header["xyzt_units"]), _length_unit(header)
    time = next((unit for unit, bits in _TIME_UNITS.items() if bits == code & 0x38), None)
    # The shortest decimal that gives the header's float32, so that 0.3 stays 0.3.
    steps = zip("XYZT", (float(str(size)) for size in header["pixdim"][1:5]), strict=True)
    spacing = {a: size for a, size in steps if a in stack.axes and is_spacing(size)}
    if not time or stack.sizes.get("T", 1) == 1:
        spacing.pop("T", None)
    units = {a: unit for a in spacing if (unit := time if a == "T" else length)}
    stack = replace(stack, spacing=spacing, units=units)
    if not (header["sform_code"] or header["qform_code"]):
        return stack
    affine = header.get_best_affine()
    if not np.isfinite(affine).all():
        return stack.warn("its affine holds NaN or infinity, and is ignored")
    placed = with_affine(stack, _FLIP_XY @ affine, length)
    # The affine is the authority, but rotating it has blurred the last digits of the spacing.
    agreed = {a: s for a, s in spacing.items() if math.isclose(s, placed.spacing[a], rel_tol=1e-6)}
    return replace(placed, spacing={**placed.spacing, **agreed})


def _length_unit(header: Any) -> str | None:
    code = int(header["xyzt_units"]) & 0x07
    return next((unit for unit, bits in _LENGTH_UNITS.items() if bits == code), None)


def _sform_to_qform(header: Any, length: str | None) -> Array:
    """From the space of the sform, such as a template's, to that of the qform, in `length`."""
    # A form that is damaged or singular leads nowhere, and the other one stands for both.
    with suppress(ValueError, HeaderDataError), np.errstate(all="ignore"):
        between: Array = header.get_qform() @ np.linalg.inv(header.get_sform())
        if length and (own := _length_unit(header)):
            between[:3, 3] *= METRES[own] / METRES[length]
        if np.isfinite(between).all():
            return between
    return np.eye(4)


class NiftiWriter(HeaderAndSamples):
    def __init__(self, stack: Stack, name: str) -> None:
        super().__init__(stack, name)
        dtype = stack.array.dtype
        self._arrange(self._order())
        self._stored = np.dtype({"bool": "uint8", "float16": "float32"}.get(dtype.name, dtype))
        if self._stored != dtype:
            self._warn(f"NIfTI has no {dtype}, so the same values are stored as {self._stored}")
        kept = [Extra.DIRECTIONS, Extra.ORIGIN]
        if (header := NiftiLayout.kept_by(self.stack)) is not None:
            self._header = header.copy()
            kept.append(Extra.NIFTI_HEADER)
        else:
            self._header = self._new_header()
        if self._is_color:
            self._header.set_data_dtype(_COLOR_TYPES[stack.sizes["S"]])
        else:
            scaling = stack.extras.get(Extra.SCALING, Scaling())
            self._header.set_data_dtype(self._stored)
            self._header.set_slope_inter(scaling.slope, scaling.intercept)
            kept.append(Extra.SCALING)
        self._keep_only(kept)
        self.rewrites_samples = name.lower().endswith(".gz")

    @property
    def _is_color(self) -> bool:
        return self.stack.sizes.get("S") in _COLOR_TYPES and self.stack.array.dtype == np.uint8

    def _order(self) -> str:
        """Any other axes, then TZYX. Those of the four that must be filled in get length 1."""
        sizes, color = self.stack.sizes, "S" * self._is_color
        others = "".join(letter for letter in sizes if letter not in f"TZYX{color}")
        if not isinstance(self.stack.layout, NiftiLayout):
            others = "".join(letter for letter in others if sizes[letter] > 1)
        if len(others) > len(_DIMENSIONS) - 4:
            raise self._refuse("NIfTI", "space, time and three more axes")
        used = "TZYX" if others or "T" in sizes else "ZYX" if "Z" in sizes else "YX"
        return others + used + color

    def _new_header(self) -> Any:
        stack = self.stack
        shape = stack.array.shape[: -1 if self._is_color else None][::-1]
        header = Nifti1Header() if max(shape) <= _LONGEST_NIFTI1_AXIS else Nifti2Header()
        header.set_data_shape(shape)
        length = next((u for a in SPACE[::-1] if (u := stack.units.get(a)) in METRES), None)
        if length and length not in _LENGTH_UNITS:
            length = "micrometer" if METRES[length] < METRES["millimeter"] else "millimeter"
        try:
            with np.errstate(over="raise", divide="raise", invalid="raise"):
                self._set_geometry(header, length)
        except FloatingPointError:
            raise InputError(
                f"{self.name}: NIfTI cannot hold the spacing or the origin of {stack.name}; give"
                " --spacing, or write .nrrd"
            ) from None
        if stack.categorical:
            header.set_intent("label")
        return header

    def _set_geometry(self, header: Any, length: str | None) -> None:
        stack = self.stack
        self._set_forms(header, length)
        time, step = stack.units.get("T"), stack.spacing.get("T", 1)
        if time in SECONDS and time not in _TIME_UNITS:
            time, step = "second", step * SECONDS[time]
        header["pixdim"][4] = step
        header["xyzt_units"] = _LENGTH_UNITS.get(length or "", 0) | _TIME_UNITS.get(time or "", 0)

    def _set_forms(self, header: Any, length: str | None) -> None:
        """A NIfTI source's forms keep their codes, and each still leads into its own space."""
        stack = self.stack
        affine = qform = _FLIP_XY @ affine_of(stack, length)
        directions = stack.extras.get(Extra.DIRECTIONS)
        sform_code = qform_code = "scanner" if directions and directions.anatomical else "aligned"
        if isinstance(stack.layout, NiftiLayout):
            source = stack.layout.header
            sform_code, qform_code = (source.get_value_label(f"{f}form_code") for f in "sq")
            if directions is None:
                sform_code = qform_code = "unknown"
            elif source["sform_code"] and source["qform_code"]:
                qform = _sform_to_qform(source, length) @ affine
        header.set_sform(affine, sform_code)
        # A qform cannot be sheared, so it is the nearest rotation. ITK reads no file without one.
        header.set_qform(qform, qform_code)

    def _sink(self, location: str) -> Writable:
        stack = self.stack
        header, axes = self._header.copy(), self.stack.axes
        record = {"axes": axes, "channel_names": stack.channel_names, **(stack.provenance or {})}
        ours = Nifti1Extension("comment", json.dumps({"streamlev": record}).encode())
        header.extensions[:] = [*(e for e in header.extensions if not _is_record(e)), ours]
        # nibabel then places the samples right after the extensions.
        header.set_data_offset(0)
        start = io.BytesIO()
        header.write_to(start)
        stored = self._stored.newbyteorder(header.endianness)
        return self._raw_sink(location, b"", start.getvalue(), stored)
