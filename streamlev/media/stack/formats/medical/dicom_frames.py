"""The frames of one DICOM file: what its tags say of each, and their pixels."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import date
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
from streamlev.media.stack.formats.medical.dicom_values import ModalityLut, Padding, modality_lut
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
_PADDING_PREFIXES = ("", "Float", "DoubleFloat")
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
    stacking: int
    """In a nuclear medicine volume, 1 or -1: whether its slices run along the normal. Else 0."""
    thickness: float | None
    seconds: float | None
    """The time from one frame of a movie to the next."""
    scaling: Scaling
    lut: ModalityLut | None
    padding: Padding | None
    is_mosaic: bool
    echo: tuple[float, ...]
    time: tuple[float, ...]
    acquisition: float
    day: int
    """The ordinal of the date of its acquisition, or 0 if the file does not say."""
    clock: float
    """The time of its acquisition, in seconds after midnight."""
    instance: float
    has_private_groups: bool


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
        # A reconstructed SPECT volume has its position and orientation among the detector's tags.
        detectors = (dataset.get("DetectorInformationSequence") or [])[: "SliceVector" in dataset]
        is_private = any(tag.is_private for group in groups[:1] for tag in group)
        tags = (
            _Tags(_flattened(groups[n : n + 1]), shared, dataset, *detectors) for n in range(count)
        )
        return [_frame(path, dataset, number, own, is_private) for number, own in enumerate(tags)]


def _fill_in_syntax(dataset: Any) -> None:
    """Old files have no header to name their transfer syntax, and pydicom has worked it out."""
    if "TransferSyntaxUID" not in dataset.file_meta:
        is_implicit, is_little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if is_little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = (
            uid.ImplicitVRLittleEndian if is_implicit else explicit
        )


def _flattened(groups: Any) -> dict[str, Any]:
    """The tags in a multi-frame file's functional groups, which each wrap theirs in a sequence.

    Philips repeats standard tags in a private group, with other values.
    """
    elements = (element for group in groups or () for element in group)
    sequences = (each.value for each in elements if each.VR == "SQ" and not each.is_private)
    return {tag.keyword: tag.value for items in sequences for item in items[:1] for tag in item}


class _Tags:
    """A frame's own tags, then those that all frames share, then the file's."""

    def __init__(self, *levels: Any) -> None:
        self._levels = levels

    def value(self, keyword: str) -> Any:
        """An empty tuple if no level has the tag."""
        found = (value for level in self._levels if (value := level.get(keyword)) not in (None, ""))
        return next(found, ())

    def numbers(self, keyword: str, count: int | None = None) -> tuple[float, ...]:
        """Empty unless the tag holds finite numbers, and `count` of them if that is given."""
        try:
            values = np.array(self.value(keyword), float).reshape(-1)
        except ValueError:
            return ()
        is_sound = np.isfinite(values).all() and count in (None, len(values))
        return tuple(values.tolist()) if is_sound else ()

    def number(self, *keywords: str) -> float | None:
        return next((value for keyword in keywords for value in self.numbers(keyword, 1)), None)


def _frame(path: str, dataset: Any, number: int, tags: _Tags, is_private: bool) -> DicomFrame:
    position = tags.numbers("ImagePositionPatient", 3)
    orientation = tags.numbers("ImageOrientationPatient", 6)
    is_multi_frame = int(dataset.get("NumberOfFrames") or 1) > 1
    thickness = tags.number("SpacingBetweenSlices", "SliceThickness")
    offsets, stacking = tags.numbers("GridFrameOffsetVector"), 0
    if offsets:
        # A dose grid gives its first position, and the offsets from there.
        position = _shifted(position, orientation, offsets[number] - offsets[0])
    elif orientation and thickness and (slices := tags.numbers("SliceVector")):
        # The sign of the spacing says on which side of the first slice the others lie.
        stacking = 1 if thickness > 0 else -1
        position = _shifted(position or (0, 0, 0), orientation, (slices[number] - 1) * thickness)
    kind, lut = _kind(dataset, tags), None
    slope = tags.number("RescaleSlope", "DoseGridScaling") or 1.0
    scaling = Scaling(slope, tags.number("RescaleIntercept") or 0.0)
    if (tables := tags.value("ModalityLUTSequence")) and len(kind.shape) == 2:
        is_little = dataset.file_meta.TransferSyntaxUID.is_little_endian
        lut, scaling = modality_lut(tables[0], kind.dtype, is_little), Scaling()
    padding = tags.number(*(f"{prefix}PixelPaddingValue" for prefix in _PADDING_PREFIXES))
    limit = tags.number(*(f"{prefix}PixelPaddingRangeLimit" for prefix in _PADDING_PREFIXES))
    day, clock = _acquired(tags)
    milliseconds = tags.number("FrameTime")
    has_header = dataset.preamble and dataset.file_meta.get("MediaStorageSOPClassUID")
    is_deflated = dataset.file_meta.TransferSyntaxUID.is_deflated
    title = (dataset.get(keyword) for keyword in ("SeriesNumber", "Modality", "SeriesDescription"))
    return DicomFrame(
        path=path,
        number=number,
        is_seekable=bool(is_multi_frame and has_header and not is_deflated),
        kind=kind,
        title=" ".join(str(part) for part in title if part),
        position=position if orientation else (),
        orientation=orientation,
        stacking=stacking,
        thickness=abs(thickness) if thickness else None,
        seconds=milliseconds / 1000 if milliseconds else None,
        scaling=scaling,
        lut=lut,
        padding=None if padding is None else Padding.of(padding, limit, kind.dtype),
        is_mosaic="MOSAIC" in (dataset.get("ImageType") or ()),
        echo=tuple(tags.number(keyword) or 0 for keyword in _ECHO_TAGS),
        time=tuple(tags.number(keyword) or 0 for keyword in _TIME_TAGS),
        acquisition=tags.number("FrameAcquisitionNumber", "AcquisitionNumber") or 0,
        day=day,
        clock=clock,
        instance=tags.number("InstanceNumber") or 0,
        has_private_groups=is_private,
    )


def _shifted(
    position: tuple[float, ...], orientation: tuple[float, ...], distance: float
) -> tuple[float, ...]:
    """`position`, moved along the normal."""
    if not (position and orientation):
        return position
    return tuple((position + np.cross(orientation[:3], orientation[3:]) * distance).tolist())


def _acquired(tags: _Tags) -> tuple[int, float]:
    """The day and the seconds into it. Each is 0 if its tag is absent or malformed."""
    stamp = str(tags.value("FrameAcquisitionDateTime") or tags.value("AcquisitionDateTime") or "")
    day, time = 0, stamp[8:] or str(tags.value("AcquisitionTime"))
    with suppress(ValueError):
        day = date.fromisoformat(stamp[:8] or str(tags.value("AcquisitionDate"))).toordinal()
    # Minutes and seconds may be left out, and old files put colons between them.
    parts = re.match(r"(\d\d)?:?(\d\d)?:?(\d\d(?:\.\d+)?)?", time)
    hours, minutes, seconds = map(float, parts.groups("0")) if parts else (0, 0, 0)
    return day, 3600 * hours + 60 * minutes + seconds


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
