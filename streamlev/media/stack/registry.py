"""The formats of images and stacks: one row for each. Nothing heavy is imported here."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, TypeAlias

from streamlev.errors import InputError, import_extra
from streamlev.storage.locations import is_url

PathLike: TypeAlias = str | os.PathLike[str]

ZARR_METADATA = ("zarr.json", ".zattrs", ".zarray", ".zgroup")
DICOM_INDEX = "DICOMDIR"
SLICE_FORMATS = ("tiff", "mrc", "npy", "picture")


@dataclass(frozen=True)
class FormatRow:
    label: str
    """What help and errors call it."""
    suffixes: tuple[str, ...]
    """The endings of the names that it reads, in lower case. One may have several dots."""
    reader: str
    """`module:function` under `formats`. It takes a location, and returns a `Stack`."""
    writer: str | None = None
    """Likewise. It takes a `Stack` and the output's name, and returns a `StackWriter`."""
    written_as: tuple[str, ...] = ()
    """The endings that help and errors offer for an output."""
    has_series: bool = False
    """Whether a file may hold several images. The reader then also takes `series`."""
    owns_folder: Callable[[Path], bool] | None = None
    """Whether a folder is in this format. The first row that says so is taken."""
    owns_file: Callable[[Path], bool] | None = None
    """Whether a file is in this format, if its suffix names none."""
    library: str | None = None
    """A module that it needs, which only `extra` installs."""
    package: str = ""
    """The package that has that module, if their names differ."""
    extra: str = "formats"

    def load(self, part: str, location: str) -> Callable[..., Any]:
        """Import this row's reader or writer, for use on `location`."""
        if self.library:
            import_extra(self.library, self.extra, f"{location}: {self.label}", self.package)
        function: Callable[..., Any] = resolve_name(f"streamlev.media.stack.formats.{part}")
        return function


def is_zarr_folder(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ZARR_METADATA)


def is_dicom_file(path: Path) -> bool:
    """Scanners often name their files with no suffix, or with a number."""
    if path.name.startswith(".") or not path.is_file():
        return False
    kind = format_by_suffix(path)
    return kind == "dicom" if kind else _start_of(path, 132)[128:] == b"DICM"


def _is_dicom_folder(folder: Path) -> bool:
    """Whether it has a DICOM file, and no more slices of other formats than other files."""
    try:
        files = [path for path in folder.iterdir() if not path.name.startswith(".")]
    except OSError:
        return False
    others = [path for path in files if format_by_suffix(path) not in SLICE_FORMATS]
    return 2 * len(others) >= len(files) and any(map(is_dicom_file, others))


def _is_hdf5_file(path: Path) -> bool:
    """HDF5 under another name, as netCDF-4 and MATLAB 7.3 are, or BigDataViewer's XML file."""
    start = _start_of(path, 1 << 14)
    if path.suffix.lower() == ".xml":
        return b"<SpimData" in start
    return b"\x89HDF\r\n\x1a\n" in (start[:8], start[512:520])


def _start_of(path: Path, size: int) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(size)
    except OSError:
        return b""


FORMATS = {
    "zarr": FormatRow(
        "OME-Zarr, zarr",
        (".zarr", ".ozx"),
        "zarr.read:open_zarr",
        "zarr.write:plan_zarr",
        (".ome.zarr", ".zarr"),
        has_series=True,
        owns_folder=lambda folder: is_zarr_folder(folder) or folder.suffix == ".zarr",
    ),
    "tiff": FormatRow(
        "TIFF",
        (
            *(".tif", ".tiff", ".btf", ".tf2", ".tf8"),
            *(".lsm", ".stk", ".svs", ".qptiff", ".ndpi", ".scn"),
        ),
        "tiff.read:open_tiff",
        "tiff.write:TiffWriter",
        (".ome.tif", ".tif"),
        has_series=True,
    ),
    "mrc": FormatRow(
        "MRC",
        (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali", ".ccp4"),
        "mrc:open_mrc",
        "mrc:MrcWriter",
        (".mrc",),
    ),
    "npy": FormatRow("npy", (".npy",), "npy:open_npy", "npy:NpyWriter", (".npy",)),
    "picture": FormatRow(
        "PNG, JPEG, BMP",
        (".png", ".jpg", ".jpeg", ".bmp"),
        "png_jpeg:open_picture",
        "png_jpeg:PngWriter",
        (".png",),
    ),
    "nifti": FormatRow(
        "NIfTI",
        (".nii", ".nii.gz"),
        "medical.nifti:open_nifti",
        "medical.nifti:NiftiWriter",
        (".nii", ".nii.gz"),
        library="nibabel",
    ),
    "nrrd": FormatRow(
        "NRRD",
        (".nrrd", ".nhdr"),
        "medical.nrrd:open_nrrd",
        "medical.nrrd:NrrdWriter",
        (".nrrd",),
        library="nrrd",
        package="pynrrd",
    ),
    "dicom": FormatRow(
        "DICOM",
        (".dcm", ".dicom", ".ima"),
        "medical.dicom:open_dicom",
        has_series=True,
        owns_folder=_is_dicom_folder,
        owns_file=is_dicom_file,
        library="pydicom",
    ),
    "hdf5": FormatRow(
        "HDF5",
        (".h5", ".hdf5", ".hdf", ".he5", ".nxs"),
        "hdf5.read:open_hdf5",
        has_series=True,
        owns_file=_is_hdf5_file,
        library="h5py",
    ),
    "czi": FormatRow(
        "CZI", (".czi",), "instruments.czi:open_czi", has_series=True, library="pylibCZIrw"
    ),
    "nd2": FormatRow("ND2", (".nd2",), "instruments.nd2:open_nd2", has_series=True, library="nd2"),
    "lif": FormatRow(
        "LIF", (".lif",), "instruments.lif:open_lif", has_series=True, library="liffile"
    ),
    "slices": FormatRow(
        "a folder of slices",
        (),
        "slices:open_slices",
        "slices:SlicesWriter",
        has_series=True,
        owns_folder=lambda _: True,
    ),
}


def readable_formats() -> str:
    """For help and errors."""
    return _listed(row.label for row in FORMATS.values())


def writable_endings() -> str:
    """For help and errors."""
    endings = [ending for row in FORMATS.values() for ending in row.written_as]
    return f"{_listed(endings)}, or in / for a folder of slices"


def format_by_suffix(location: PathLike) -> str | None:
    # A leading dot makes a name hidden, and is no suffix.
    name = Path(location).name.lower()[1:]
    return next((kind for kind, row in FORMATS.items() if name.endswith(row.suffixes)), None)


def stem_of(name: str) -> str:
    """A file's name without its suffix. `.nii.gz` and `.ome.tif` each count as one suffix."""
    known = (suffix for row in FORMATS.values() for suffix in row.suffixes)
    suffix = max((s for s in known if name.lower()[1:].endswith(s)), key=len, default="")
    stem = name[: -len(suffix)] if suffix else Path(name).stem
    return Path(stem).stem if stem.lower().endswith(".ome") else stem


def source_format(location: PathLike) -> str | None:
    """The format to read `location` as, or None if it is not a stack."""
    if is_url(location):
        in_store = ".zarr/" in os.fspath(location).lower()
        return "zarr" if in_store else format_by_suffix(location)
    if (path := Path(location)).is_dir():
        return next(k for k, row in FORMATS.items() if row.owns_folder and row.owns_folder(path))
    # Looking inside a pipe would take its data from the reader.
    if (kind := format_by_suffix(path)) or not path.is_file():
        return kind
    return next((k for k, row in FORMATS.items() if row.owns_file and row.owns_file(path)), None)


def target_format(name: str) -> str:
    """The format that an output's name asks for."""
    kind = format_by_suffix(name)
    if is_url(name) and kind != "zarr":
        raise InputError(f"{name}: only .zarr and .ome.zarr are written to a URL")
    if kind is None and Path(name).suffix and not name.endswith(("/", os.sep)):
        raise InputError(
            f"{name}: unknown format for an image or stack; end the name in {writable_endings()}"
        )
    if kind and not FORMATS[kind].writer:
        raise InputError(
            f"{name}: {FORMATS[kind].label} is only read; end the name in {writable_endings()}"
        )
    return kind or "slices"


def is_stack(location: PathLike) -> bool:
    """Whether `location` names an image or a stack, as opposed to a video."""
    return source_format(location) is not None


def _listed(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} or {last}"
