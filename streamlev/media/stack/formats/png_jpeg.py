"""Single PNG, JPEG and BMP images. Each is decoded whole. Only PNG is written."""

import io
import json
import struct
import zlib
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, Image, ImageFile, JpegImagePlugin, PngImagePlugin

from streamlev.arrays import Array, Box, Shape
from streamlev.errors import InputError
from streamlev.media.stack.formats.record import (
    RECORD_KEY,
    RECORDABLE,
    record_of,
    recorded_only,
    unheld,
    with_record,
)
from streamlev.media.stack.library_errors import decoding, muted
from streamlev.media.stack.model import Extra, Stack
from streamlev.media.stack.units import METRES, PLACEHOLDER_RESOLUTIONS
from streamlev.media.stack.writer import StackWriter, WholeFile, Writable
from streamlev.storage.checksums import Bytes

_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_BIT_DEPTH_AT, _COLOR_TYPE_AT, _HEADER_END = 24, 25, 33
_PALETTE_TYPE = 3
_SAMPLES_BY_COLOR_TYPE = {0: 1, 2: 3, _PALETTE_TYPE: 3, 4: 2, 6: 4}


@dataclass(frozen=True)
class ImageFileArray:
    path: str
    shape: Shape
    dtype: np.dtype[Any]

    @property
    def chunks(self) -> Shape:
        return self.shape

    def __getitem__(self, box: Box, /) -> Array:
        with decoding(self.path), muted("imagecodecs"), _open(self.path) as image:
            if image.format == "PNG":
                image.verify()
                # Pillow would cut 16-bit colour to 8 bits.
                samples = imagecodecs.png_decode(Path(self.path).read_bytes())
                if len(self.shape) == 2 and samples.ndim == 3:
                    samples = samples[..., 0]  # A palette of greys.
            else:
                mode = "L" if len(self.shape) == 2 else "RGB"
                samples = np.array(image.convert(mode) if image.mode in ("CMYK", "P") else image)
            return np.ascontiguousarray(samples.reshape(self.shape)[box], self.dtype)


def _header(path: str) -> bytes:
    with Path(path).open("rb") as file:
        return file.read(_HEADER_END)


def _open(path: str) -> ImageFile.ImageFile:
    """By content, and without `Image.open`'s limit on size: `--memory` is the limit here."""
    header = _header(path)
    if header.startswith(_PNG_SIGNATURE):
        return PngImagePlugin.PngImageFile(path)
    is_bmp = header.startswith(b"BM")
    return BmpImagePlugin.BmpImageFile(path) if is_bmp else JpegImagePlugin.JpegImageFile(path)


def open_picture(path: str) -> Stack:
    with decoding(path), _open(path) as image:
        info, (width, height) = image.info, image.size
        if image.format == "PNG" and getattr(image, "n_frames", 1) > 1:
            raise InputError(f"{path} is an animation; use streamlev video for it")
        samples, dtype, conversion = _samples(path, image)
    shape = (height, width, samples) if samples > 1 else (height, width)
    found = {Extra.ICC_PROFILE: info.get("icc_profile"), Extra.EXIF: info.get("exif")}
    if conversion == "CMYK":
        del found[Extra.ICC_PROFILE]
    extras = {key: value for key, value in found.items() if value}
    array = ImageFileArray(str(Path(path).absolute()), shape, dtype)
    stack = Stack(array, "YXS"[: len(shape)], extras=extras, name=path, files=(array.path,))
    with decoding(path):
        stack = with_record(stack, json.loads(info.get(RECORD_KEY, "{}")))
    dpi = dict(zip("XY", map(float, info.get("dpi", ())), strict=False))
    if dpi and all(v > 0 and round(v) not in PLACEHOLDER_RESOLUTIONS for v in dpi.values()):
        spacing = {letter: 1 / value for letter, value in dpi.items()}
        stack = replace(stack, spacing=spacing, units=dict.fromkeys(dpi, "inch"))
    return stack.warn(f"its {conversion} colours were converted to RGB") if conversion else stack


def _samples(path: str, image: ImageFile.ImageFile) -> tuple[int, np.dtype[Any], str | None]:
    """The samples in a decoded pixel, their type, and the colour model that decoding leaves."""
    if image.format != "PNG":
        if image.mode in ("1", "L") or (image.mode == "P" and _is_grey(image)):
            return 1, np.dtype(bool if image.mode == "1" else np.uint8), None
        conversion = {"CMYK": "CMYK", "P": "palette"}.get(image.mode)
        return (4 if image.mode == "RGBA" else 3), np.dtype(np.uint8), conversion
    header = _header(path)
    color_type = header[_COLOR_TYPE_AT]
    samples = _SAMPLES_BY_COLOR_TYPE[color_type] + ("transparency" in image.info)
    if color_type == _PALETTE_TYPE and samples == 3 and _is_grey(image):
        return 1, np.dtype(np.uint8), None
    is_mask = header[_BIT_DEPTH_AT] == samples == 1
    dtype = np.dtype(bool if is_mask else np.uint16 if header[_BIT_DEPTH_AT] == 16 else np.uint8)
    return samples, dtype, "palette" if color_type == _PALETTE_TYPE else None


def _is_grey(image: ImageFile.ImageFile) -> bool:
    """Optimizers store a grey image with few levels as a palette."""
    assert image.palette is not None
    colors, size = bytes(image.palette.palette), len(image.palette.rawmode or "RGB")
    return colors[0::size] == colors[1::size] == colors[2::size]


def _encode_png(metadata: bytes, block: Array) -> list[Bytes]:
    if block.dtype.kind == "b":
        Image.fromarray(block).save(buffer := io.BytesIO(), "PNG")
        encoded = buffer.getbuffer()
    else:
        encoded = memoryview(imagecodecs.png_encode(np.ascontiguousarray(block), level=3))
    return [encoded[:_HEADER_END], metadata, encoded[_HEADER_END:]]


class PngWriter(StackWriter):
    def __init__(self, stack: Stack, name: str) -> None:
        super().__init__(stack, name)
        if Path(name).suffix.lower() != ".png":
            is_bmp = Path(name).suffix.lower() == ".bmp"
            cause = "BMP is only read" if is_bmp else "JPEG is lossy, so it cannot hold a leveling"
            raise InputError(f"{name}: {cause}; write .png")
        sizes = {letter: size for letter, size in stack.sizes.items() if size > 1}
        if not sizes.keys() <= set("YXS") or sizes.get("S", 1) > 4:
            raise self._refuse("PNG", "one grey or colour plane")
        if stack.array.dtype not in (np.uint8, np.uint16, np.uint8 if "S" in sizes else bool):
            raise self._refuse("PNG", "uint8 or uint16")
        self._arrange("YXS" if "S" in sizes else "YX")
        lost = [name for name in self._calibration() if name != "spacing" or not self._density()]
        self._keep_only((Extra.ICC_PROFILE, Extra.EXIF, *RECORDABLE), lost=lost)
        for note in recorded_only(unheld(stack, ())):
            self._warn(note)

    @property
    def unit(self) -> Shape:
        return self.stack.array.shape

    @property
    def certain_bytes(self) -> int:
        return 0

    def _sink(self, location: str) -> Writable:
        stack, chunks = self.stack, {b"pHYs": self._density()}
        if profile := stack.extras.get(Extra.ICC_PROFILE):
            chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(profile)
        if exif := stack.extras.get(Extra.EXIF):
            chunks[b"eXIf"] = exif.removeprefix(b"Exif\0\0")
        for key, record in record_of(stack, unheld(stack, ())).items():
            chunks[b"tEXt"] = f"{key}\0{json.dumps(record)}".encode()
        metadata = b"".join(_png_chunk(kind, data) for kind, data in chunks.items() if data)
        return WholeFile(location, partial(_encode_png, metadata))

    def _density(self) -> bytes:
        """Pixels a metre along X and Y, if PNG's integers can say it."""
        spacing, units = self.stack.spacing, self.stack.units
        metres = [spacing.get(a, 0) * METRES.get(units.get(a, ""), 0) for a in "XY"]
        if not all(2**-31 < size < 0.01 for size in metres):
            return b""
        return struct.pack(">IIB", *(round(1 / size) for size in metres), 1)


def _png_chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
