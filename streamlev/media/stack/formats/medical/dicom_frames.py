"""The frames of one DICOM file: what its tags say of each, and their pixels."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np
import pydicom
from pydicom import uid
from pydicom.pixels import apply_color_lut, iter_pixels
from pydicom.pixels.utils import pixel_dtype

from streamlev.arrays import Array, Shape
from streamlev.errors import InputError
from streamlev.media.stack.formats.instruments.bounded import BoundedFile
from streamlev.media.stack.formats.medical.dicom_codecs import register_codecs
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.model import Scaling

_PALETTE = "PALETTE COLOR"
# The tags that tell apart frames at one position, from the slowest to change.
_ECHO_TAGS = ("EchoTime", "EffectiveEchoTime")
_TIME_TAGS = (
    "TemporalPositionIndex",
    "TemporalPositionIdentifier",
    "TriggerTime",
    "NominalCardiacTriggerDelayTime",
    "FrameReferenceTime",
)
_MOST_FRAMES = 1 << 20

register_codecs()


@dataclass(frozen=True)
class FrameKind:
    """What the frames of one stack have in common."""

    series: str
    shape: Shape
    dtype: np.dtype[Any]
    is_inverted: bool
    pixel_spacing: tuple[float, ...]
    """Between rows and between columns, in millimetres. Empty if the file does not say."""


@dataclass(frozen=True)
class DicomFrame:
    path: str
    number: int
    is_seekable: bool
    """Whether it is one of many frames in its file, and can be read without the others."""
    kind: FrameKind
    title: str
    position: tuple[float, ...]
    orientation: tuple[float, ...]
    """The directions of X and then Y."""
    thickness: float | None
    seconds: float | None
    """The time from one frame of a movie to the next."""
    scaling: Scaling
    padding: float | None
    is_mosaic: bool
    echo: tuple[float, ...]
    time: tuple[float, ...]
    acquisition: float
    instance: float


def read_frames(path: str) -> list[DicomFrame]:
    """The file's frames. A report, a plan or a DICOMDIR has none."""
    with decoding(path), BoundedFile(path) as file, warnings.catch_warnings():
        # pydicom warns of every tag that breaks the standard, and scanners write many.
        warnings.filterwarnings("ignore", module="pydicom")
        dataset = pydicom.dcmread(file, stop_before_pixels=True, force=True)
        if "BitsAllocated" not in dataset:
            sop_class = dataset.file_meta.get("MediaStorageSOPClassUID", dataset.get("SOPClassUID"))
            if not sop_class or "Image Storage" in sop_class.name:
                raise InputError(f"{path} is damaged, or is not DICOM; copy it again or remove it")
            return []
        if "TotalPixelMatrixColumns" in dataset:
            raise InputError(f"{path} holds the tiles of a slide; convert it to OME-Zarr or TIFF")
        count = int(dataset.get("NumberOfFrames") or 1)
        if not 0 < count <= _MOST_FRAMES:
            raise InputError(f"{path} says that it has {count} frames; it may be damaged")
        _fill_in_syntax(dataset)
        shared = _flattened(dataset.get("SharedFunctionalGroupsSequence"))
        groups = dataset.get("PerFrameFunctionalGroupsSequence") or []
        tags = (_Tags(_flattened(groups[n : n + 1]), shared, dataset) for n in range(count))
        return [_frame(path, dataset, number, own) for number, own in enumerate(tags)]


def _fill_in_syntax(dataset: Any) -> None:
    """Old files have no header to name their transfer syntax, and pydicom has worked it out."""
    if "TransferSyntaxUID" not in dataset.file_meta:
        is_implicit, is_little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = (
            uid.ImplicitVRLittleEndian if is_implicit else explicit
        )


def _flattened(groups: Any) -> dict[str, Any]:
    """The tags in a multi-frame file's functional groups, which each wrap theirs in a sequence."""
    sequences = (element.value for group in groups or () for element in group if element.VR == "SQ")
    return {tag.keyword: tag.value for items in sequences for item in items[:1] for tag in item}


class _Tags:
    """A frame's own tags, then those that all frames share, then the file's."""

    def __init__(self, *levels: Any) -> None:
        self._levels = levels

    def numbers(self, keyword: str, count: int | None = None) -> tuple[float, ...]:
        """Empty unless the tag holds finite numbers, and `count` of them if that is given."""
        found = (value for level in self._levels if (value := level.get(keyword)) not in (None, ""))
        try:
            values = np.array(next(found, ()), float).reshape(-1)
        except ValueError:
            return ()
        is_sound = np.isfinite(values).all() and count in (None, len(values))
        return tuple(values.tolist()) if is_sound else ()

    def number(self, *keywords: str) -> float | None:
        return next((value for keyword in keywords for value in self.numbers(keyword, 1)), None)


def _frame(path: str, dataset: Any, number: int, tags: _Tags) -> DicomFrame:
    position = tags.numbers("ImagePositionPatient", 3)
    orientation = tags.numbers("ImageOrientationPatient", 6)
    is_multi_frame = int(dataset.get("NumberOfFrames") or 1) > 1
    thickness = tags.number("SpacingBetweenSlices", "SliceThickness")
    if position and orientation and (offsets := tags.numbers("GridFrameOffsetVector")):
        # A dose grid gives its first position, and the offsets from there.
        normal = np.cross(orientation[:3], orientation[3:])
        position = tuple((position + normal * (offsets[number] - offsets[0])).tolist())
    slope = tags.number("RescaleSlope", "DoseGridScaling") or 1.0
    milliseconds = tags.number("FrameTime")
    has_header = dataset.preamble and dataset.file_meta.get("MediaStorageSOPClassUID")
    is_deflated = dataset.file_meta.TransferSyntaxUID.is_deflated
    title = (dataset.get(keyword) for keyword in ("SeriesNumber", "Modality", "SeriesDescription"))
    return DicomFrame(
        path=path,
        number=number,
        is_seekable=bool(is_multi_frame and has_header and not is_deflated),
        kind=_kind(dataset, tags),
        title=" ".join(str(part) for part in title if part),
        position=position if orientation else (),
        orientation=orientation,
        thickness=abs(thickness) if thickness else None,
        seconds=milliseconds / 1000 if milliseconds else None,
        scaling=Scaling(slope, tags.number("RescaleIntercept") or 0.0),
        padding=tags.number("PixelPaddingValue"),
        is_mosaic="MOSAIC" in (dataset.get("ImageType") or ()),
        echo=tuple(tags.number(keyword) or 0 for keyword in _ECHO_TAGS),
        time=tuple(tags.number(keyword) or 0 for keyword in _TIME_TAGS),
        acquisition=tags.number("AcquisitionNumber") or 0,
        instance=tags.number("InstanceNumber") or 0,
    )


def _kind(dataset: Any, tags: _Tags) -> FrameKind:
    shape: Shape = (int(dataset.Rows), int(dataset.Columns))
    # Only float pixel data come without a sign.
    dtype = pixel_dtype(dataset, as_float="PixelRepresentation" not in dataset)
    if dataset.PhotometricInterpretation == _PALETTE:
        colors = apply_color_lut(np.zeros((1, 1), dtype), dataset)
        shape, dtype = (*shape, colors.shape[-1]), colors.dtype
    elif dataset.SamplesPerPixel > 1:
        shape = (*shape, int(dataset.SamplesPerPixel))
    steps = tags.numbers("PixelSpacing", 2) or tags.numbers("ImagerPixelSpacing", 2)
    return FrameKind(
        str(dataset.get("SeriesInstanceUID", "")),
        shape,
        dtype.newbyteorder("="),
        dataset.PhotometricInterpretation == "MONOCHROME1",
        steps if steps and min(steps) > 0 else (),
    )


def read_pixels(frames: Sequence[DicomFrame]) -> Iterator[Array]:
    """The stored values of some frames of one file, with any colours as RGB."""
    path, numbers = frames[0].path, [frame.number for frame in frames]
    with decoding(path), BoundedFile(path) as file:
        if frames[0].is_seekable:
            source, dataset = file, pydicom.Dataset()
        else:
            source = dataset = pydicom.dcmread(file, force=True)
            _fill_in_syntax(dataset)
        with closing(iter_pixels(source, indices=numbers, ds_out=dataset)) as planes:
            for pixels in planes:
                is_indexed = dataset.PhotometricInterpretation == _PALETTE
                yield apply_color_lut(pixels, dataset) if is_indexed else pixels
