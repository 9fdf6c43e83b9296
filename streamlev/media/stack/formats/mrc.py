"""MRC and CCP4 maps. Sections, rows and columns are Z, Y and X, as viewers show them."""

import json
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from mrcfile import utils
from mrcfile.constants import VOLUME_STACK_SPACEGROUP
from mrcfile.dtypes import HEADER_DTYPE
from mrcfile.mrcfile import MrcFile

from streamlev.arrays import Array, Box, Shape
from streamlev.errors import InputError
from streamlev.media.stack.axes import NOT_A_VOLUME
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.model import Extra, Stack, is_spacing
from streamlev.media.stack.raw import RawArray
from streamlev.media.stack.units import METRES
from streamlev.media.stack.writer import StackWriter, Writable
from streamlev.storage.drafts import new_draft

_MODES = (0, 1, 2, 6, 12)
_IMAGE_STACK_SUFFIXES = (".mrcs", ".st", ".ali")
_VOLUME_SUFFIXES = (".rec", ".map", ".ccp4")
_PER_IMAGE_HEADERS = (b"SERI", b"AGAR", b"FEI1", b"FEI2")
# IMOD's own fields, by their byte offsets in the header.
_IMOD_STAMP, _IMOD_STAMP_AT = 1146047817, 152
_IMOD_NINT_NREAL_IDTYPE, _IMOD_TILT_SERIES = (128, 130, 160), 1
_LABELS, _LABEL_LENGTH = 10, 80


@dataclass(frozen=True)
class MrcLayout:
    """The source's headers, which an output of the same shape keeps, and how they were read."""

    axes: str
    shape: Shape
    spacing: Mapping[str, float]
    header: Any
    extended: bytes


def open_mrc(path: str) -> Stack:
    with decoding(path), Path(path).open("rb") as file:
        header = _parse_header(file.read(HEADER_DTYPE.itemsize), path)
        shape = utils.data_shape_from_header(header)
        offset = header.nbytes + int(header.nsymbt)
        array = RawArray(str(Path(path).absolute()), offset, shape, _stored_type(header)).checked()
        extended = file.read(int(header.nsymbt))
    is_images = len(shape) == 3 and _holds_images(header, Path(path))
    axes = "TYX" if is_images else "TZYX"[-len(shape) :]
    # A cell as deep as the stack gives a step, which `--axes ZYX` may need.
    spacing = {a: size for a, size in _spacing(header).items() if a in axes or header.mz > 1}
    stack = Stack(array, axes, spacing, dict.fromkeys(spacing, "angstrom"), name=path)
    stack = replace(
        stack, layout=MrcLayout(axes, shape, spacing, header, extended), files=(array.path,)
    )
    if _has_more_than_spacing(header):
        stack = replace(stack, extras={Extra.MRC_HEADER: None})
    return stack


def _holds_images(header: Any, path: Path) -> bool:
    """Whether anything suggests tilts, particles or movie frames, and not a volume."""
    shorts = np.frombuffer(header.tobytes(), header.mode.dtype.byteorder + "i2")
    integers, reals, kind = (shorts[offset // 2] for offset in _IMOD_NINT_NREAL_IDTYPE)
    # Microscope software keeps a record for each image, with its angle, in the extended header.
    is_unnamed = not header.exttyp.item().strip() and (integers or reals)
    has_records = header.nsymbt and (header.exttyp.item() in _PER_IMAGE_HEADERS or is_unnamed)
    labels = b" ".join(header.label.tolist()).decode("latin-1").lower()
    labels = labels.partition("streamlev {")[0]  # The provenance says nothing of the axes.
    suffix = path.suffix.lower()
    if suffix in _IMAGE_STACK_SUFFIXES or (header.ispg == 0 and header.mz == 1):
        return True
    if suffix in _VOLUME_SUFFIXES or re.search(
        r"reconstruct|(^|[\W_])rec\b", f"{labels} {path.stem}"
    ):
        return False
    sidecars = (Path(f"{path}.mdoc"), path.with_suffix(".rawtlt"))
    return bool(
        has_records
        or header.ispg == 0
        or kind == _IMOD_TILT_SERIES
        or re.search("serialem|tilt axis", labels)
        or NOT_A_VOLUME.search(path.stem)
        or any(sidecar.exists() for sidecar in sidecars)
    )


def _parse_header(data: bytes, path: str) -> Any:
    """Tries both byte orders, since many real files have no machine stamp."""
    orders = "<>" if len(data) == HEADER_DTYPE.itemsize else ""
    readings = (np.frombuffer(data, HEADER_DTYPE.newbyteorder(order)) for order in orders)
    headers = (reading.reshape(()).view(np.recarray) for reading in readings)
    sound = [h for h in headers if h.mode in _MODES and min(h.nx, h.ny, h.nz, h.nsymbt + 1) > 0]
    if not sound:
        raise InputError(
            f"{path} is not an MRC file of real numbers (modes {', '.join(map(str, _MODES))});"
            " it may be damaged, compressed, complex, colour or 4-bit"
        )
    return min(sound, key=lambda header: int(header.nx) * int(header.ny) * int(header.nz))


def _stored_type(header: Any) -> np.dtype[Any]:
    """Mode 0 is signed, but for IMOD without its flag, and for ITK, whose range then says so."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_STAMP_AT)
    is_unsigned = not flags & 1 if stamp == _IMOD_STAMP else header.dmin >= 0 and header.dmax > 127
    if header.mode == 0 and is_unsigned:
        return np.dtype(np.uint8)
    dtype: np.dtype[Any] = utils.data_dtype_from_header(header)
    return dtype


def _cell_axes(header: Any) -> list[int]:
    """The axes of the cell that columns, rows and sections run along."""
    mapping = [int(header[name]) - 1 for name in ("mapc", "mapr", "maps")]
    return mapping if sorted(mapping) == [0, 1, 2] else [0, 1, 2]


def _spacing(header: Any) -> dict[str, float]:
    sizes = [float(header.cella[a]) / (int(header[f"m{a}"]) or math.inf) for a in "xyz"]
    along = zip("XYZ", _cell_axes(header), strict=True)
    # The header holds float32, so more digits would be noise.
    return {
        letter: float(f"{sizes[axis]:.7g}") for letter, axis in along if is_spacing(sizes[axis])
    }


def _has_more_than_spacing(header: Any) -> bool:
    offsets = (*header.origin.item(), header.nxstart, header.nystart, header.nzstart)
    is_skewed = not set(header.cellb.item()) <= {0, 90}
    return bool(any(offsets) or is_skewed or header.nsymbt or _cell_axes(header) != [0, 1, 2])


class MrcWriter(StackWriter):
    def __init__(self, stack: Stack, name: str) -> None:
        super().__init__(stack, name)
        outer = [a for a, size in stack.sizes.items() if a not in "ZYX" and size > 1]
        if len(outer) > 1 or "S" in outer:
            raise self._refuse("MRC", "one series of grey images or volumes")
        layout, dtype = stack.layout, stack.array.dtype
        is_same_shape = isinstance(layout, MrcLayout) and layout.shape == stack.array.shape
        if isinstance(layout, MrcLayout) and is_same_shape and stack.axes.endswith("YX"):
            self._layout: MrcLayout | None = layout
            return
        if dtype.name not in ("bool", "int8", "uint8", "int16", "uint16", "float16", "float32"):
            raise self._refuse("MRC", "integers of up to 16 bits, float16 or float32")
        self._layout = None
        self._arrange("".join(outer) + ("ZYX" if stack.sizes.get("Z", 1) > 1 else "YX"))
        if self._stored != dtype:
            self._warn(f"MRC has no {dtype}, so the same values are stored as {self._stored}")
        lost = {
            "channel names": stack.channel_names,
            "spacing": any(self._angstroms(letter) == 0 for letter in stack.spacing),
        }
        self._keep_only((), lost=[name for name, is_lost in lost.items() if is_lost])

    @property
    def _stored(self) -> np.dtype[Any]:
        dtype = self.stack.array.dtype
        return np.dtype({"bool": "int8", "uint8": "uint16"}.get(dtype.name, dtype))

    @property
    def certain_bytes(self) -> int:
        return math.prod(self.stack.array.shape) * self._stored.itemsize

    def _angstroms(self, letter: str) -> float:
        metres = METRES.get(self.stack.units.get(letter, ""), 0)
        return self.stack.spacing.get(letter, 0) * (metres / METRES["angstrom"])

    def _sink(self, location: str) -> Writable:
        array, draft = self.stack.array, new_draft(Path(location).parent)
        if self._layout is None:
            header, self._extended = self._new_header(str(draft)), b""
        else:
            header, self._extended = self._kept_header(self._layout), self._layout.extended
            if array.dtype != _stored_type(header).newbyteorder("="):
                header.mode = utils.mode_from_dtype(array.dtype)
        self._header, offset = header, header.nbytes + len(self._extended)
        sink = RawArray(location, offset, array.shape, _stored_type(header))
        with draft.open("wb") as file:
            file.truncate(sink.end)
        return self._place(draft, sink)

    def _measure(self) -> Callable[[Box, Array], Any]:
        return _statistics

    def finish(self, location: str, measured: list[Any]) -> None:
        _add_provenance(self._header, self.stack)
        _set_statistics(self._header, measured)
        with Path(location).open("r+b") as file:
            file.write(self._header.tobytes() + self._extended)

    def _kept_header(self, layout: MrcLayout) -> Any:
        """The source's header, changed only where `--axes` or `--spacing` contradict it."""
        header, sizes = layout.header.copy(), self.stack.sizes
        is_relabelled = len(sizes) == 3 and ("Z" in sizes) != ("Z" in layout.axes)
        if is_relabelled:
            header.ispg, header.mz = "Z" in sizes, sizes.get("Z", 1)
        for letter, axis in zip("XYZ", _cell_axes(header), strict=True):
            was, name = layout.spacing.get(letter), "xyz"[axis]
            if (step := self._angstroms(letter) or was) and (is_relabelled or step != was):
                header[f"m{name}"] = header[f"m{name}"] or sizes.get(letter, 1)
                header.cella[name] = step * header[f"m{name}"]
        return header

    def _new_header(self, location: str) -> Any:
        with MrcFile(location, "w+", overwrite=True) as mrc:
            header = mrc.header.copy()
        sizes, shape = self.stack.sizes, self.stack.array.shape
        header.mode = utils.mode_from_dtype(self._stored)
        header.nx, header.ny, header.nz = sizes["X"], sizes["Y"], math.prod(shape[:-2])
        header.mx, header.my, header.mz = cell = sizes["X"], sizes["Y"], sizes.get("Z", 1)
        header.ispg = VOLUME_STACK_SPACEGROUP if len(shape) == 4 else "Z" in sizes
        header.cella = tuple(n * self._angstroms(a) for a, n in zip("XYZ", cell, strict=True))
        header.label[0] = "streamlev"
        return header


def _add_provenance(header: Any, stack: Stack) -> None:
    """Continue the labels with the provenance as JSON, if the unused ones can hold all of it."""
    if not stack.provenance:
        return
    text = f"streamlev {json.dumps(dict(stack.provenance), separators=(',', ':'))}"
    lines = [text[start : start + _LABEL_LENGTH] for start in range(0, len(text), _LABEL_LENGTH)]
    used = int(header.nlabl)
    used -= used == 1 and header.label[0] == b"streamlev"
    if 0 <= used <= _LABELS - len(lines):
        header.label[used : used + len(lines)] = lines
        header.nlabl = used + len(lines)


def _statistics(box: Box, block: Array) -> tuple[float, ...]:
    """The count, least, greatest, mean, and the squared deviations from that mean."""
    flat = block.reshape(-1)
    if flat.dtype.kind == "f" and np.isnan(flat.min()):
        flat = flat[~np.isnan(flat)]
        if not flat.size:
            return 0, math.inf, -math.inf, 0, 0
    with np.errstate(all="ignore"):
        mean = flat.mean(dtype=np.float64)
        # In pieces, since the deviations are float64.
        pieces = (flat[start : start + 65536] - mean for start in range(0, flat.size, 65536))
        squares = sum(np.square(piece).sum() for piece in pieces)
    return flat.size, float(flat.min()), float(flat.max()), float(mean), float(squares)


def _set_statistics(header: Any, boxes: list[tuple[float, ...]]) -> None:
    counts, lows, highs, means, squares = np.array(boxes).T
    with np.errstate(all="ignore"):
        mean = (means * counts).sum() / counts.sum()
        variance = (squares + counts * (means - mean) ** 2).sum() / counts.sum()
        header.dmin, header.dmax, header.dmean = lows.min(), highs.max(), mean
        header.rms = np.sqrt(variance)
