"""What `--overwrite` may delete: one rule for folders and for object stores.

An old output may go only if every file in it is accounted for. In a zarr store, the metadata
name the arrays and groups that belong to the image. Any other folder has a list of its files.
"""

import hashlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import Any

from streamlev.storage.locations import files_in, filesystem, read_json, write_json
from streamlev.storage.names import MARK

SLICES_MARK = f"{MARK}-slices"
ZARR_METADATA = frozenset({"zarr.json", ".zattrs", ".zarray", ".zgroup", ".zmetadata"})

_ATTRIBUTE = "streamlev"
_FILE_LIST = f"{MARK}-files.json"
_CHUNK = re.compile(r"c?[\d./]*")
_SLICE = re.compile(r"[a-z]\d{4,}\.tif")
_SCALE = re.compile(r"scale-\d+(\.ome)?\.(tif|png|mrc|npy|zarr|nii\.gz|nrrd)")
# What file browsers and NFS leave behind, and streamlev's own marks.
_LITTER = re.compile(
    r"(^|/)(\.DS_Store|\._[^/]*|Thumbs\.db|desktop\.ini|\.nfs\w+"
    rf"|{re.escape(MARK)}-(slices|files\.json|unfinished|drafts/.*))$"
)


def find_foreign_file(location: str, sources: Sequence[str] = ()) -> str | None:
    """A file below `location` that is no part of an output, by relative name, or None.

    If the output does not say which labels were copied into it, they are compared with those of
    `sources`.
    """
    return next(_foreign_files(location, files_in(location), sources), None)


def list_files(folder: Path) -> None:
    """Record the files of a new output, if nothing else would show that streamlev wrote them."""
    if not any((folder / name).exists() for name in ZARR_METADATA) and find_foreign_file(
        str(folder)
    ):
        write_json(str(folder / _FILE_LIST), {"version": 1, "files": files_in(str(folder))})


def label_digests(labels: str) -> dict[str, str]:
    """A digest of the contents of each label image in a `labels` group."""
    files, digests = filesystem(labels), dict[str, Any]()
    for name in sorted(files_in(labels, follow=True)):
        label, slash, _ = name.partition("/")
        if slash and not _LITTER.search(name):
            contents = hashlib.sha256(files.cat_file(f"{labels}/{name}")).hexdigest()
            digests.setdefault(label, hashlib.sha256()).update(ascii((name, contents)).encode())
    return {label: digest.hexdigest()[:32] for label, digest in digests.items()}


def _foreign_files(location: str, names: list[str], sources: Sequence[str]) -> Iterator[str]:
    contents = [name for name in names if not _LITTER.search(name)]
    if not ZARR_METADATA.isdisjoint(names):
        store = _Store(location, names, sources)
        # A file says more to the user than the metadata of the group around it.
        yield from sorted(
            (name for name in contents if not store.accounts_for(name)),
            key=lambda name: name in ZARR_METADATA,
        )
    elif _FILE_LIST in names:
        listed = set(_texts(_field(read_json(f"{location}/{_FILE_LIST}"), "files")))
        yield from (name for name in contents if name not in listed)
    elif SLICES_MARK in names:
        # Slices share the letter of their axis.
        letters = [name[0] for name in contents if _SLICE.fullmatch(name)]
        letter = max(set(letters), key=letters.count, default="")
        yield from (name for name in contents if name[0] != letter or not _SLICE.fullmatch(name))
    else:
        yield from _foreign_among_scales(location, contents, sources)


def _foreign_among_scales(location: str, names: list[str], sources: Sequence[str]) -> Iterator[str]:
    for entry in sorted({name.partition("/")[0] for name in names}):
        if not _SCALE.fullmatch(entry):
            yield entry
        elif foreign_file := find_foreign_file(f"{location}/{entry}", sources):
            yield f"{entry}/{foreign_file}"


class _Store:
    """The parts of a zarr store that its metadata tie to its root. Paths end in a slash."""

    def __init__(self, location: str, names: list[str], sources: Sequence[str]) -> None:
        self._location, self._names, self._sources = location, set(names), sources
        self._groups, self._arrays, self._labels = set[str](), set[str](), set[str]()
        self._visit("")

    def accounts_for(self, name: str) -> bool:
        folders = ["", *(name[: slash.end()] for slash in re.finditer("/", name))]
        leaf = name.removeprefix(folders[-1])
        if leaf in ZARR_METADATA and (folders[-1] in self._groups or folders[-1] in self._arrays):
            return True
        return (name == "OME/METADATA.ome.xml" and "OME/" in self._groups) or any(
            folder in self._labels
            or (folder in self._arrays and _CHUNK.fullmatch(name, len(folder)))
            for folder in folders
        )

    def _metadata(self, path: str) -> tuple[bool, Any]:
        """Whether the node is an array, and its attributes."""
        if f"{path}zarr.json" in self._names:
            node = read_json(f"{self._location}/{path}zarr.json")
            return _field(node, "node_type") == "array", _field(node, "attributes")
        has_attributes = f"{path}.zattrs" in self._names
        attributes = read_json(f"{self._location}/{path}.zattrs") if has_attributes else None
        return f"{path}.zarray" in self._names, attributes

    def _visit(self, path: str) -> None:
        is_array, attributes = self._metadata(path)
        if is_array:
            self._arrays.add(path)
            return
        ome = _field(attributes, "ome") or attributes
        members = _members(ome, _field(attributes, _ATTRIBUTE, "members"))
        if _field(ome, "bioformats2raw.layout"):
            self._groups.add(f"{path}OME/")
        if _field(ome, "multiscales"):
            self._visit_labels(f"{path}labels/", _field(attributes, _ATTRIBUTE, "labels"))
        for member in map(PurePosixPath, members):
            if member.parts:
                between = (f"{path}{parent}/" for parent in member.parents[:-1])
                self._groups.update([path, *between])
                self._visit(f"{path}{member}/")

    def _visit_labels(self, path: str, copied: Any) -> None:
        """Users add and edit label images, so only an unchanged copy of an input's may go."""
        if not any(f"{path}{name}" in self._names for name in ZARR_METADATA):
            return
        self._groups.add(path)
        found = label_digests(f"{self._location}/{path.rstrip('/')}")
        known = [copied]
        if copied is None:
            # Older outputs do not say what was copied.
            places = dict.fromkeys([path.rstrip("/"), "labels"])
            known = [label_digests(f"{s}/{place}") for s in self._sources for place in places]
        for label, digest in found.items():
            if any(_field(digests, label) == digest for digests in known):
                self._labels.add(f"{path}{label}/")


def _members(ome: Any, written: Any) -> list[str]:
    """The paths that a group names. A plate counts only if streamlev listed its rows."""
    members = _texts(written)
    paths = [
        *_paths(_field(ome, "multiscales", 0, "datasets")),
        *_paths(_field(ome, "well", "images")),
        *(_paths(_field(ome, "plate", "wells")) if members else ()),
    ]
    return members + paths + (["0"] if _field(ome, "bioformats2raw.layout") else [])


def _field(value: Any, *keys: str | int) -> Any:
    """A value deep in JSON that may have any shape, or None."""
    try:
        for key in keys:
            value = value[key]
    except (LookupError, TypeError):
        return None
    return value


def _texts(values: Any) -> list[str]:
    return [value for value in values if isinstance(value, str)] if isinstance(values, list) else []


def _paths(entries: Any) -> list[str]:
    return _texts([_field(entry, "path") for entry in entries] if isinstance(entries, list) else [])
