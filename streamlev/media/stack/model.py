"""A stack: an array, what its axes mean, and its file's other metadata."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any

import numpy as np

from streamlev.arrays import Array, Readable, Shape, whole
from streamlev.media.stack.units import METRES
from streamlev.media.stack.views import Arranged, InMemory

SPACE = "ZYX"
UNLABELLED = "?"


class Extra(StrEnum):
    """Metadata that only some formats can hold. Each value is its name in a warning."""

    ACQUISITION = "the microscope's acquisition details"
    COLOR_MODEL = "colour model (CMYK, Lab or YCbCr)"
    COLOR_TABLE = "colour table"
    COORDINATES = "xarray coordinates"
    DICOM_TAGS = "DICOM tags"
    DIRECTIONS = "direction of the axes in space"
    """A `Directions`."""
    EXIF = "EXIF data"
    GEOTIFF = "GeoTIFF tags"
    HDF5_ATTRIBUTES = "HDF5 attributes"
    ICC_PROFILE = "ICC profile"
    IMAGEJ = "ImageJ display settings and notes"
    INVERTED = "white-is-zero flag"
    LABELS = "label images"
    MASK = "NumPy mask"
    MISSING = "which voxels are missing"
    MRC_HEADER = "MRC header (origin, cell, axis mapping)"
    NIFTI_HEADER = "NIfTI header (intent, slice timing, extensions)"
    NO_DATA = "no-data value"
    """The stored value that means "no sample here"."""
    NO_DATA_RANGES = "further no-data values"
    """More stored values that mean the same, as pairs of the least and the greatest."""
    NRRD_HEADER = "NRRD header fields"
    OME_XML = "OME-XML acquisition details"
    OMERO = "display settings"
    ORIENTATION = "orientation tag"
    ORIGIN = "origin"
    """The position of the first voxel's centre, by axis letter, in that axis's unit."""
    SCALING = "value scaling (slope and intercept)"
    """A `Scaling`."""
    SIDE_DATA = "tables and other data beside the image"
    VALUE_CURVE = "ImageJ's calibration curve for the values"
    VENDOR_TAGS = "the maker's own tags, which may hold calibration"
    ZARR_ATTRIBUTES = "zarr attributes"


@dataclass(frozen=True)
class Scaling:
    """A stored sample means `sample * slope + intercept`. Samples are leveled as stored."""

    slope: float = 1.0
    intercept: float = 0.0
    unit: str | None = None


@dataclass(frozen=True)
class Directions:
    """Which way Z, Y and X run, as unit vectors (x, y, z). One left out runs along its namesake."""

    vectors: Mapping[str, tuple[float, ...]]
    anatomical: bool = False
    """Whether the world's x, y and z point to a patient's left, posterior and superior (LPS)."""


@dataclass(frozen=True)
class Stack:
    """An image or volume with its metadata.

    `axes` has one letter an axis: Z, Y and X for space, T for time, C for channels, S for the
    samples of a colour pixel, and any other letter for anything else. `spacing` and `units` are
    keyed by those letters, and leave out what the file did not say.
    """

    array: Readable
    axes: str
    spacing: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    channel_names: tuple[str, ...] = ()
    channel_colors: tuple[str, ...] = ()
    """As RRGGBB."""
    categorical: bool = False
    """Whether the samples are labels, which must not be averaged."""
    extras: Mapping[Extra, Any] = field(default_factory=dict)
    layout: object = None
    """How the source was stored, for a writer of the same format to follow."""
    name: str = "the array"
    files: tuple[str, ...] = ()
    """The files and folders that it is read from."""
    opened_with: Mapping[str, Any] | None = field(default_factory=dict)
    """The options that chose it from `files`. None if the files alone do not decide its samples."""
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    """Warnings about guessed axes. They are dropped if the user says what the axes are."""
    other_split: Shape | None = None
    """Another way to split the planes into axes, taken if `--axes` has that many letters."""
    position_names: tuple[str, ...] = ()
    """What the files call each step along P, the axis of stage positions, fields and wells."""
    mask: Readable | None = None
    """True where there is no sample, whatever `array` holds. It has the shape of `array`."""
    provenance: Mapping[str, Any] | None = None
    """How the stack was made, as JSON. Writers record it if their format has room."""
    revision: int = 1
    """Raised by a reader for the kind of file whose samples an earlier release read differently."""

    @property
    def no_data(self) -> float | None:
        """The stored value that the file says means "no sample here"."""
        return self.extras.get(Extra.NO_DATA)

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.axes, self.array.shape, strict=True))

    @property
    def nbytes(self) -> int:
        return math.prod(self.array.shape) * self.array.dtype.itemsize

    @property
    def spatial_axes(self) -> tuple[int, ...]:
        """The positions of Z, Y and X. A Z of one slice is not among them."""
        flat = self.sizes.get("Z") == 1 and {"Y", "X"} & set(self.axes)
        letters = "YX" if flat else SPACE
        return tuple(index for index, letter in enumerate(self.axes) if letter in letters)

    def relative_spacing(self, axes: Sequence[int]) -> tuple[float, ...]:
        """The spacing of `axes` over that of the finest. Time and unknown spacings count as 1."""
        letters = [self.axes[axis] for axis in axes]
        known = {a: self.spacing[a] for a in letters if a in SPACE and a in self.spacing}
        if len({self.units.get(letter) for letter in known}) > 1:
            # A spacing without a unit beside others with one is a placeholder.
            scales = {letter: METRES.get(self.units.get(letter, "")) for letter in known}
            known = {letter: known[letter] * scale for letter, scale in scales.items() if scale}
        finest = min(known.values(), default=1.0)
        return tuple(known.get(letter, finest) / finest for letter in letters)

    def read(self) -> Array:
        """The whole array, in memory."""
        return self.array[whole(self.array.shape)]

    def holding(self, array: Array, axes: str | None = None) -> "Stack":
        """A filtered copy of this stack, with all its metadata if those still apply."""
        held = InMemory(array)
        if axes in (None, self.axes) and (held.shape, held.dtype) == (
            self.array.shape,
            self.array.dtype,
        ):
            return replace(self, array=held, provenance=None)
        return self.derived(array, axes)

    def derived(
        self, array: Array, axes: str | None = None, *, categorical: bool = False
    ) -> "Stack":
        """Samples of another kind, such as labels, with this stack's spacing and position."""
        placement = {key: value for key, value in self.extras.items() if key in _PLACEMENT}
        stack = Stack(
            InMemory(array), axes or self.axes, self.spacing, self.units, extras=placement
        )
        if stack.sizes.get("C") == self.sizes.get("C"):
            stack = replace(stack, channel_names=self.channel_names)
        return replace(stack, categorical=categorical, name=self.name, files=self.files)

    def arranged(self, axes: str) -> "Stack":
        """The same image with its axes in another order. Axes of length 1 may come and go."""
        if axes == self.axes:
            return self
        order = tuple(self.axes.index(letter) if letter in self.axes else None for letter in axes)
        mask = self.mask and Arranged(self.mask, order)
        return replace(self, array=Arranged(self.array, order), mask=mask, axes=axes)

    def without_channels(self) -> "Stack":
        """This stack without the names, colours and display settings of its channels."""
        extras = dict(self.extras)
        extras.pop(Extra.OMERO, None)
        return replace(self, channel_names=(), channel_colors=(), extras=extras)

    def with_no_data(self, *values: float | str) -> "Stack":
        """With these as its no-data values, but for those that no sample of its type can have."""
        samples = (as_sample(value, self.array.dtype) for value in values)
        numbers = list(dict.fromkeys(number for number in samples if number is not None))
        if not numbers:
            return self
        stack = replace(self, extras={**self.extras, Extra.NO_DATA: numbers[0]})
        return stack.with_no_data_ranges((number, number) for number in numbers[1:])

    def with_no_data_ranges(self, ranges: Iterable[tuple[float, float]]) -> "Stack":
        pairs = tuple(ranges)
        return replace(self, extras={**self.extras, Extra.NO_DATA_RANGES: pairs}) if pairs else self

    def with_mask(self, mask: Readable) -> "Stack":
        """For a file whose missing voxels cannot be told by their values."""
        return replace(self, mask=mask, extras={**self.extras, Extra.MISSING: None}).revised()

    def revised(self, is_read_differently: bool = True) -> "Stack":
        return replace(self, revision=2) if is_read_differently else self

    def with_frames(self) -> "Stack":
        """With its unlabelled first axis taken for time, and the last two for Y and X."""
        rest = self.axes[1:].replace(UNLABELLED * 2, "YX")
        return self if "T" in rest else replace(self, axes=f"T{rest}")

    def doubt(self, *doubts: str) -> "Stack":
        return replace(self, doubts=(*self.doubts, *doubts))

    def warn(self, *warnings: str) -> "Stack":
        named = (f"{self.name}: {warning}" for warning in warnings)
        return replace(self, warnings=(*self.warnings, *named))


_PLACEMENT = (Extra.DIRECTIONS, Extra.EXIF, Extra.GEOTIFF, Extra.ORIENTATION, Extra.ORIGIN)


def as_sample(value: float | str, dtype: np.dtype[Any]) -> float | None:
    """`value` as a sample of `dtype` holds it, or None if none can."""
    # A float would round the fill values of 64-bit integers.
    number = value if isinstance(value, int) else float(value)
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            sample = float(dtype.type(number))
        return sample if math.isinf(sample) == math.isinf(number) else None
    if dtype.kind in "iu" and np.iinfo(dtype).min <= number <= np.iinfo(dtype).max:
        return None if number % 1 else int(number)
    return None


def is_spacing(value: object) -> bool:
    return isinstance(value, int | float) and 0 < value < math.inf
