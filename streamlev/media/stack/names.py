"""Which format a path or URL names. Nothing heavy is imported here."""

import os
import re
from pathlib import Path
from typing import TypeAlias

from streamlev.errors import InputError
from streamlev.media.locations import is_url

PathLike: TypeAlias = str | os.PathLike[str]

_SUFFIXES = {
    "tiff": (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".lsm", ".stk", ".svs", ".qptiff"),
    "picture": (".png", ".jpg", ".jpeg"),
    "mrc": (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali", ".ccp4"),
    "npy": (".npy",),
    "zarr": (".zarr",),
}
ZARR_METADATA = ("zarr.json", ".zattrs", ".zarray", ".zgroup")
SLICES_MARK = ".streamlev-slices"


def format_by_suffix(location: PathLike) -> str | None:
    suffix = Path(location).suffix.lower()
    return next((name for name, suffixes in _SUFFIXES.items() if suffix in suffixes), None)


def is_zarr_folder(folder: Path) -> bool:
    return any((folder / name).is_file() for name in ZARR_METADATA)


def source_format(location: PathLike) -> str | None:
    """The format to read `location` as, or None if it is not a stack."""
    if is_url(location):
        in_store = ".zarr/" in os.fspath(location).lower()
        return "zarr" if in_store else format_by_suffix(location)
    path = Path(location)
    if path.is_dir():
        return "zarr" if is_zarr_folder(path) or path.suffix == ".zarr" else "slices"
    return format_by_suffix(path)


def target_format(name: str) -> str:
    """The format that an output's name asks for."""
    kind = format_by_suffix(name)
    if is_url(name) and kind != "zarr":
        raise InputError(f"{name}: only .zarr and .ome.zarr are written to a URL")
    if kind is None and Path(name).suffix and not name.endswith(("/", os.sep)):
        raise InputError(
            f"{name}: unknown format for an image or stack; end the name in .ome.zarr, .zarr,"
            " .ome.tif, .tif, .mrc, .npy or .png, or in / for a folder of slices"
        )
    return kind or "slices"


def is_stack(location: PathLike) -> bool:
    """Whether `location` names an image or a stack, as opposed to a video."""
    return source_format(location) is not None


def is_image_store(folder: Path) -> bool:
    """Whether `--overwrite` may delete the folder.

    It must be empty, slices that streamlev wrote, one zarr array or OME-Zarr, and show no sign of
    holding anything else.
    """
    entries = [entry for entry in folder.iterdir() if not entry.name.startswith(".")]
    if (folder / SLICES_MARK).exists():
        return all(entry.is_file() and entry.suffix == ".tif" for entry in entries)
    if not is_zarr_folder(folder):
        return not any(folder.iterdir())
    metadata = b"".join(path.read_bytes() for n in ZARR_METADATA if (path := folder / n).exists())
    others = [entry for entry in entries if entry.name not in ZARR_METADATA]
    if (folder / ".zarray").exists() or re.search(rb'"node_type":\s*"array"', metadata):
        return all(re.fullmatch(r"c?[\d.]*", entry.name) for entry in others)
    is_ome = re.search(rb'"(multiscales|bioformats2raw.layout)"', metadata) is not None
    return is_ome and all(is_zarr_folder(entry) or entry.name == "OME" for entry in others)
