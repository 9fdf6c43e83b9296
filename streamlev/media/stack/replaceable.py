"""Which folders `--overwrite` may delete."""

import re
from pathlib import Path

from streamlev.media.stack.registry import ZARR_METADATA, is_zarr_folder

SLICES_MARK = ".streamlev-slices"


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
