"""Opening zarr and OME-Zarr stores, and arrays that a caller has opened already."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import zarr
from zarr.errors import ZarrUserWarning
from zarr.storage import LocalStore

from streamlev.arrays import Array, Box, Shape
from streamlev.errors import InputError
from streamlev.media.locations import filesystem, is_url
from streamlev.media.stack.axes import choose_series, letters_for
from streamlev.media.stack.formats import ome_xml
from streamlev.media.stack.formats.zarr import ngff
from streamlev.media.stack.formats.zarr.array import AnyZarr, Chunking, ZarrArray, store_at
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.model import UNLABELLED, Extra, Stack
from streamlev.media.stack.views import native

CALIBRATION_KEY = "streamlev"
XARRAY_KEY = "_ARRAY_DIMENSIONS"


@dataclass(frozen=True)
class ZarrLayout:
    """How the source was stored. `names` and `chunking` run along `axes`."""

    axes: str
    names: tuple[str, ...]
    chunking: Chunking
    zarr_format: int
    image: str | None = None
    """Where the OME-Zarr image is, if it is one."""
    title: str | None = None
    levels: tuple[Shape, ...] = ()
    container: str | None = None
    """The bioformats2raw store whose only image this is."""


def open_zarr(location: str, series: int | str | None) -> Stack:
    name = location.rstrip("/")
    root = name if is_url(name) else str(Path(name).absolute())
    # zarr warns of every foreign file and codec, such as the OME-XML beside an image.
    with decoding(name), warnings.catch_warnings(action="ignore", category=ZarrUserWarning):
        node = _open_node(root, name)
        if isinstance(node, zarr.Array):
            choose_series(name, [""], series)
            return replace(_level_or_plain(node, root, name), files=(root,))
        return replace(_chosen_image(node, series, root, name), files=(root,))


def _chosen_image(group: zarr.Group, series: int | str | None, root: str, name: str) -> Stack:
    paths = list(_image_paths(group))
    if not paths:
        raise InputError(f"{name} is a zarr group with no image in it")
    ome = ngff.ome_part(group.attrs)
    is_container = "bioformats2raw.layout" in ome
    # The OME-XML of bioformats2raw has the names of the images, and of their channels.
    images = _ome_images(root) if is_container and "plate" not in ome else []
    images = images if len(images) == len(paths) else []
    index, notes = choose_series(name, [image.get("Name", "") for image in images] or paths, series)
    stack = replace(_open_member(group, paths[index], root, name), name=name).warn(*notes)
    if images and not stack.channel_names:
        stack = ome_xml.with_channels(stack, images[index])
    if is_container and isinstance(stack.layout, ZarrLayout):
        layout = replace(stack.layout, container=root if len(paths) == 1 else None)
        stack = replace(stack, layout=layout, extras={**stack.extras, Extra.OME_XML: None})
    return stack


def _ome_images(root: str) -> list[Element]:
    with suppress(FileNotFoundError):
        text = filesystem(root).cat_file(f"{root}/OME/METADATA.ome.xml")
        return ome_xml.parse(text).findall("{*}Image")
    return []


def _open_node(location: str, name: str) -> "AnyZarr | zarr.Group":
    try:
        return zarr.open(store_at(location, read_only=True), mode="r")
    except FileNotFoundError:
        exists = not is_url(location) and Path(location).exists()
        cause = "it has no zarr metadata" if exists else "no such zarr store"
        raise InputError(f"{name}: {cause}") from None


def _image_paths(group: zarr.Group) -> Iterator[str]:
    """The images that a group holds, each by its path from there."""
    ome = ngff.ome_part(group.attrs)
    if "multiscales" in ome:
        yield ""
        return
    if "plate" in ome:
        children = [well["path"] for well in ome["plate"]["wells"]]
    elif "well" in ome:
        children = [image["path"] for image in ome["well"]["images"]]
    else:
        children = sorted(group, key=lambda key: (len(key), key))
    for child in children:
        member = group.get(child)
        if isinstance(member, zarr.Group):
            yield from (f"{child}/{path}".rstrip("/") for path in _image_paths(member))
        elif member is not None and member.ndim > 1:
            yield child


def _open_member(group: zarr.Group, path: str, root: str, name: str) -> Stack:
    member = group[path] if path else group
    location, name = (f"{start}/{path}".rstrip("/") for start in (root, name))
    if isinstance(member, zarr.Array):
        return _plain(member, name)
    return _image(member, location, name)


def _image(group: zarr.Group, location: str, name: str) -> Stack:
    ome = ngff.ome_part(group.attrs)
    multiscale = ome["multiscales"][0]
    if "coordinateSystems" in multiscale:
        raise InputError(f"{name} is OME-Zarr {ome.get('version')}; convert it to 0.5 first")
    datasets = multiscale["datasets"]
    levels: list[Any] = [group.get(dataset["path"]) for dataset in datasets]
    if not isinstance(levels[0], zarr.Array):
        raise InputError(f"{name} lacks its array {datasets[0]['path']!r}; copy it again")
    stack = _plain(levels[0], f"{name}/{datasets[0]['path']}")
    stack = ngff.described(replace(stack, extras=_beside(group, datasets)), ome, datasets[0])
    assert isinstance(stack.layout, ZarrLayout)
    layout = replace(
        stack.layout,
        axes=stack.axes,
        image=location,
        title=multiscale.get("name"),
        levels=tuple(level.shape for level in levels if isinstance(level, zarr.Array)),
    )
    return replace(stack, layout=layout)


def _beside(group: zarr.Group, datasets: list[ngff.Json]) -> dict[Extra, Any]:
    known = {"labels", *(dataset["path"].partition("/")[0] for dataset in datasets)}
    found = {
        Extra.LABELS: "labels" in group,
        Extra.SIDE_DATA: bool(set(group) - known),
        Extra.ZARR_ATTRIBUTES: {k: v for k, v in group.attrs.items() if k not in ngff.OME_KEYS},
    }
    return {key: value for key, value in found.items() if value}


def _level_or_plain(array: AnyZarr, location: str, name: str) -> Stack:
    """One level of a pyramid takes its axes and spacing from the image around it."""
    stack = _plain(array, name)
    parent, _, key = location.replace("\\", "/").rpartition("/")
    with suppress(InputError, OSError, KeyError, ValueError, StopIteration):
        ome = ngff.ome_part(_open_node(parent, name).attrs)
        dataset = next(entry for entry in ome["multiscales"][0]["datasets"] if entry["path"] == key)
        return ngff.described(stack, ome, dataset)
    return stack


def _plain(array: AnyZarr, name: str) -> Stack:
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype}, and only real numbers can be leveled")
    attributes: dict[str, Any] = dict(array.attrs)
    calibration = attributes.pop(CALIBRATION_KEY, {})
    labels = attributes.pop(XARRAY_KEY, None) or getattr(array.metadata, "dimension_names", None)
    names = tuple(label or "" for label in labels or [""] * array.ndim)
    axes = letters_for(names, [None] * array.ndim)
    chunking = Chunking(array.chunks, array.shards)
    return Stack(
        ZarrArray(array, name),
        axes,
        calibration.get("spacing", {}),
        calibration.get("units", {}),
        tuple(calibration.get("channel_names", ())),
        extras={Extra.ZARR_ATTRIBUTES: attributes} if attributes else {},
        layout=ZarrLayout(axes, names, chunking, array.metadata.zarr_format),
        name=name,
    )


@dataclass(frozen=True)
class _DaskArray:
    array: Any

    @property
    def shape(self) -> Shape:
        return tuple(map(int, self.array.shape))

    @property
    def dtype(self) -> np.dtype[Any]:
        return native(self.array.dtype)

    @property
    def chunks(self) -> Shape:
        return tuple(map(int, self.array.chunksize))

    def __getitem__(self, box: Box, /) -> Array:
        # This runs inside a task, whose thread and memory are all that it may use.
        block = np.asarray(self.array[box].compute(scheduler="synchronous"))
        if not np.can_cast(block.dtype, self.dtype):
            raise InputError(
                f"the Dask array declares {self.dtype} and computes {block.dtype};"
                " give it the right dtype"
            )
        return np.array(block, self.dtype, order="C")


def local_path(source: Any) -> str | None:
    """Where a zarr array or group lies, if that is on a disk."""
    if isinstance(source, zarr.Array | zarr.Group) and isinstance(source.store, LocalStore):
        return str(source.store.root.absolute() / source.path)
    return None


def open_lazy_array(source: Any) -> Stack:
    """A zarr or Dask array."""
    if isinstance(source, zarr.Array):
        return _plain(source, "the zarr array")
    if not hasattr(source, "chunksize"):
        raise InputError(
            f"a stack is a path or a NumPy, zarr or Dask array, not {type(source).__name__}"
        )
    if np.isnan(source.shape).any():
        raise InputError("the Dask array's shape is unknown; call compute_chunk_sizes() first")
    return Stack(_DaskArray(source), UNLABELLED * source.ndim, name="the Dask array")
