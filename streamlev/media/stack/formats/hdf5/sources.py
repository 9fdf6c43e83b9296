"""Where the samples of an HDF5 dataset are. HDF5 reads a source that is gone as blank."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np
from h5py import h5s

from streamlev.errors import InputError
from streamlev.media.stack.formats.coverage import Unrecorded
from streamlev.media.stack.model import Stack

Region: TypeAlias = list[tuple[int, int, int, int]]
"""A start, a stop, a stride and a block length along each axis."""

_DEEPEST_NESTING = 8


@dataclass
class _Sources:
    files: list[Path]
    regions: list[Region] = field(default_factory=list)
    """The parts of a virtual dataset whose sources are there."""
    gone: list[str] = field(default_factory=list)


def files_of(dataset: Any, depth: int = 0) -> list[str]:
    """The dataset's file, and those that it draws on, of which none may be gone."""
    sources = _sources(dataset, depth)
    if sources.gone:
        raise _missing(dataset, sources.gone[0])
    return list(map(os.fspath, sources.files))


def with_sources(stack: Stack, dataset: Any) -> Stack:
    """`stack` with its files, and a mask over the parts of a virtual dataset without a source."""
    sources = _sources(dataset, 0)
    stack = replace(stack, files=tuple(map(os.fspath, sources.files)))
    if not dataset.is_virtual:
        return stack
    if not sources.gone and sum(map(_size, sources.regions)) >= dataset.size:
        return stack
    if sources.gone:
        others = f" and {len(sources.gone) - 1} more" * (len(sources.gone) > 1)
        cause = f"{dataset.name} has samples in {sources.gone[0]}{others}, which cannot be found"
    else:
        cause = f"parts of the virtual dataset {dataset.name} have no source"
    layout = np.array(sources.regions, np.int64).reshape(-1, dataset.ndim, 4)
    return stack.with_mask(Unrecorded(dataset.shape, np.zeros((), int), (layout,))).warn(
        f"{cause}; those voxels are missing, and are written as {dataset.fillvalue}"
    )


def _missing(dataset: Any, source: object) -> InputError:
    own = Path(dataset.file.filename).absolute()
    return InputError(f"{own} has samples of {dataset.name} in {source}, which is missing")


def _sources(dataset: Any, depth: int) -> _Sources:
    own = Path(dataset.file.filename).absolute()
    if depth > _DEEPEST_NESTING:
        raise InputError(f"{own}: {dataset.name} is among its own sources; it may be damaged")
    found = _Sources([own, *(Path(name).absolute() for name, _, _ in dataset.external or ())])
    if absent := next((path for path in found.files[1:] if not path.is_file()), None):
        raise _missing(dataset, absent)
    has_a_file = False
    for mapping in dataset.virtual_sources() if dataset.is_virtual else ():
        for file_name, name, regions in _parts(mapping, dataset.shape):
            path = own if file_name == "." else _located(file_name, own)
            if path != own and not path.is_file():
                found.gone.append(str(path))
                break
            has_a_file = True
            if "%" not in mapping.file_name:
                found.files.append(path)
            with nullcontext(dataset.file) if path == own else h5py.File(path) as file:
                if not isinstance(source := file.get(name), h5py.Dataset):
                    found.gone.append(f"{path}:{name}")
                    break
                # A gap in a source that is itself virtual cannot be located, so it is an error.
                files_of(source, depth + 1)
            found.regions += regions
    # With none of its files, there is nothing to level: only this one was copied.
    if found.gone and not has_a_file:
        raise _missing(dataset, found.gone[0])
    return replace(found, files=list(dict.fromkeys(found.files)))


def _parts(mapping: Any, shape: tuple[int, ...]) -> Iterator[tuple[str, str, list[Region]]]:
    """Each source of a mapping: its file, its dataset, and the regions that it fills.

    `%b` in a name counts the blocks along an unlimited axis, up to the first that is not found.
    """
    names, space = (mapping.file_name, mapping.dset_name), mapping.vspace

    def named(number: int) -> tuple[str, str]:
        codes = {"%b": str(number), "%%": "%"}
        file, dataset = (re.sub("%[b%]", lambda code: codes[code[0]], name) for name in names)
        return file, dataset

    if space.get_select_type() != h5s.SEL_HYPERSLABS:
        is_all = space.get_select_type() == h5s.SEL_ALL
        yield *named(0), [[(0, size, 1, 1) for size in shape]] * is_all
        return
    if not space.is_regular_hyperslab():
        blocks = space.get_select_hyper_blocklist().transpose(0, 2, 1).tolist()
        yield *named(0), [[(first, last + 1, 1, 1) for first, last in box] for box in blocks]
        return
    starts, strides, counts, lengths = space.get_regular_hyperslab()
    region: Region = [
        (start, min(start + (count - 1) * stride + length, size), stride, min(length, stride))
        for start, stride, count, length, size in zip(
            starts, strides, counts, lengths, shape, strict=True
        )
    ]
    if named(0) == named(1):
        yield *named(0), [region]
        return
    axis = counts.index(h5s.UNLIMITED)
    for number, start in enumerate(range(starts[axis], shape[axis], strides[axis])):
        side = (start, min(start + lengths[axis], shape[axis]), 1, 1)
        yield *named(number), [[*region[:axis], side, *region[axis + 1 :]]]


def _size(region: Region) -> int:
    sides = (
        (*divmod(max(stop - start, 0), stride), block) for start, stop, stride, block in region
    )
    return math.prod(count * block + min(rest, block) for count, rest, block in sides)


def _located(name: str, own: Path) -> Path:
    """Where HDF5 looks for a source of a virtual dataset."""
    prefixes = os.environ.get("HDF5_VDS_PREFIX", "").replace("${ORIGIN}", str(own.parent))
    folders = [*map(Path, filter(None, prefixes.split(os.pathsep))), own.parent, Path.cwd()]
    given = Path(name)
    relative = given.name if given.is_absolute() else name
    places = [*[given] * given.is_absolute(), *(folder / relative for folder in folders)]
    return next((path.absolute() for path in places if path.is_file()), own.parent / name)
