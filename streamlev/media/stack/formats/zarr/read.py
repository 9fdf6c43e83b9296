"""Opening zarr and OME-Zarr stores, and choosing among their images."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import zarr
from zarr.errors import ZarrUserWarning
from zarr.storage import FsspecStore, LocalStore, ZipStore

from streamlev.arrays import Shape
from streamlev.errors import InputError
from streamlev.media.stack.axes import choose_series, letters_for
from streamlev.media.stack.formats import ome_xml
from streamlev.media.stack.formats.record import RECORD_KEY, with_record
from streamlev.media.stack.formats.zarr import dataset, ngff
from streamlev.media.stack.formats.zarr.array import AnyZarr, Chunking, ZarrArray, store_at
from streamlev.media.stack.formats.zarr.dataset import DIMENSIONS_KEY, Dataset
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.model import Extra, Stack, is_spacing
from streamlev.media.stack.parse_cache import cached_parse
from streamlev.settings.limits import check_chunks, check_shape, check_values
from streamlev.storage.locations import filesystem, is_url

ZIPPED = (".ozx", ".zarr.zip")

# A pyramid level may lie this many folders below its image, as in `scale1/image`.
_DEEPEST_LEVEL = 3


@dataclass(frozen=True)
class ZarrLayout:
    """How the source was stored. `names` and `chunking` run along `axes`."""

    axes: str
    names: tuple[str, ...]
    chunking: Chunking | None
    zarr_format: int
    image: str | None = None
    """Where the OME-Zarr image is, if it is one."""
    title: str | None = None
    levels: tuple[Shape, ...] = ()
    container: str | None = None
    """The bioformats2raw store whose only image this is."""
    dataset: Dataset | None = None
    """The xarray dataset of which this is a variable."""


def open_zarr(location: str, series: int | str | None) -> Stack:
    name = location.rstrip("/")
    root = name if is_url(name) else str(Path(name).absolute())
    # zarr warns of every foreign file and codec, such as the OME-XML beside an image.
    with decoding(name), warnings.catch_warnings(action="ignore", category=ZarrUserWarning):
        node = _open_node(root, name)
        check_values(name, dict(node.attrs))
        if isinstance(node, zarr.Array):
            choose_series(name, [""], series)
            return replace(_lone_array(node, root, name), files=(root,))
        stack = replace(_chosen_image(node, series, root, name), files=(root,))
    if isinstance(node.store, ZipStore) and isinstance(stack.layout, ZarrLayout):
        # Labels and OME-XML are copied by path, and no path leads into an archive.
        return replace(stack, layout=replace(stack.layout, image=None, container=None))
    return stack


@cached_parse
def _members(root: str) -> tuple[list[str], list[str], list[Element]]:
    """The path and the name of each image of a group, and its OME-XML if there is any."""
    group = _open_node(root, root)
    assert isinstance(group, zarr.Group)
    ome, paths = ngff.ome_part(group.attrs), list(_image_paths(group))
    # The OME-XML of bioformats2raw has the names of the images, and of their channels.
    images = _ome_images(root) if "bioformats2raw.layout" in ome and "plate" not in ome else []
    images = images if len(images) == len(paths) else []
    return paths, [image.get("Name", "") for image in images] or paths, images


def _chosen_image(group: zarr.Group, series: int | str | None, root: str, name: str) -> Stack:
    ome = ngff.ome_part(group.attrs)
    # Listing a plate opens each of its images, of which there may be thousands.
    is_field = "plate" in ome and str(series).count("/") == 2 and str(series) in group
    paths, names, images = ([str(series)], [str(series)], []) if is_field else _members(root)
    if not paths:
        raise InputError(f"{name} is a zarr group with no image in it")
    is_container = "bioformats2raw.layout" in ome
    index, notes = choose_series(name, names, series)
    stack = replace(_open_member(group, paths[index], root, name), name=name).warn(*notes)
    if images and not stack.channel_names:
        stack = ome_xml.with_channels(stack, images[index])
    if is_container and isinstance(stack.layout, ZarrLayout):
        layout = replace(stack.layout, container=root if paths == ["0"] else None)
        stack = replace(stack, layout=layout, extras={**stack.extras, Extra.OME_XML: None})
    return stack


def _ome_images(root: str) -> list[Element]:
    with suppress(FileNotFoundError, NotADirectoryError):
        text = filesystem(root).cat_file(f"{root}/OME/METADATA.ome.xml")
        return ome_xml.parse(text).findall("{*}Image")
    return []


def _open_node(location: str, name: str) -> "AnyZarr | zarr.Group":
    try:
        if location.lower().endswith(ZIPPED) and Path(location).is_file():
            return zarr.open(ZipStore(location, mode="r"), mode="r")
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
        member = group.get(child) if child else None
        if isinstance(member, zarr.Group):
            yield from (f"{child}/{path}".rstrip("/") for path in _image_paths(member))
        elif member is not None and member.ndim > 1:
            yield child


def _open_member(group: zarr.Group, path: str, root: str, name: str) -> Stack:
    member = group[path] if path else group
    location, name = (f"{start}/{path}".rstrip("/") for start in (root, name))
    if isinstance(member, zarr.Array):
        parent = group[path.rpartition("/")[0]] if "/" in path else group
        assert isinstance(parent, zarr.Group)
        check_values(name, dict(parent.attrs))
        return open_plain(member, name, dataset.dataset_around(member, parent))
    return _image(member, location, name)


def _image(group: zarr.Group, location: str, name: str) -> Stack:
    check_values(name, dict(group.attrs))
    ome = ngff.ome_part(group.attrs)
    multiscale = ome["multiscales"][0]
    if "coordinateSystems" in multiscale:
        raise InputError(f"{name} is OME-Zarr {ome.get('version')}; convert it to 0.5 first")
    datasets = multiscale["datasets"]
    levels: list[Any] = [group.get(level["path"]) for level in datasets]
    if not isinstance(levels[0], zarr.Array):
        raise InputError(f"{name} lacks its array {datasets[0]['path']!r}; copy it again")
    stack = open_plain(levels[0], f"{name}/{datasets[0]['path']}", is_ome=True)
    values = {key: value for key, value in stack.extras.items() if key != Extra.ZARR_ATTRIBUTES}
    stack = replace(stack, extras=values | _beside(group, datasets))
    stack = with_record(ngff.described(stack, ome, datasets[0]), _record(group))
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
    """What an image's group holds besides its pyramid."""
    known = {"labels", *(level["path"].partition("/")[0] for level in datasets)}
    found = {
        Extra.LABELS: "labels" in group,
        Extra.SIDE_DATA: bool(set(group) - known),
        Extra.ZARR_ATTRIBUTES: {
            k: v for k, v in group.attrs.items() if k not in (*ngff.OME_KEYS, RECORD_KEY)
        },
    }
    return {key: value for key, value in found.items() if value}


def _lone_array(array: AnyZarr, location: str, name: str) -> Stack:
    """An array named by its own path takes its axes and spacing from the group around it."""
    parts = location.replace("\\", "/").split("/")
    for depth in range(1, min(_DEEPEST_LEVEL, len(parts) - 1) + 1):
        with suppress(InputError, OSError, KeyError, ValueError, StopIteration):
            group = _open_node("/".join(parts[:-depth]), name)
            ome = ngff.ome_part(group.attrs)
            if "multiscales" in ome:
                datasets, path = ome["multiscales"][0]["datasets"], "/".join(parts[-depth:])
                level = next(entry for entry in datasets if entry["path"] == path)
                stack = ngff.described(open_plain(array, name, is_ome=True), ome, level)
                return with_record(stack, _record(group))
    around = None
    with suppress(InputError, OSError, KeyError, ValueError):
        if isinstance(parent := _open_node("/".join(parts[:-1]), name), zarr.Group):
            around = dataset.dataset_around(array, parent)
    stack = open_plain(array, name, around)
    # The output is one array, like the input, so its coordinates go in streamlev's own record.
    assert isinstance(stack.layout, ZarrLayout)
    return replace(stack, layout=replace(stack.layout, dataset=None))


def _record(node: "AnyZarr | zarr.Group") -> Any:
    return node.attrs.get(RECORD_KEY, {})


def open_plain(
    array: AnyZarr, name: str, around: Dataset | None = None, *, is_ome: bool = False
) -> Stack:
    """One array, with what its own attributes and its xarray coordinates say."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype}, and only real numbers can be leveled")
    check_shape(name, array.shape, array.dtype.itemsize)
    check_values(name, dict(array.attrs))
    check_chunks(name, array.shape, array.chunks, array.dtype.itemsize)
    record, names = _record(array), dataset.dimension_names(array)
    axes = letters_for(names, [None] * array.ndim)
    chunking, zarr_format = Chunking(array.chunks, array.shards), array.metadata.zarr_format
    stack = Stack(
        ZarrArray(array, name),
        axes,
        {letter: size for letter, size in record.get("spacing", {}).items() if is_spacing(size)},
        {letter: str(unit) for letter, unit in record.get("units", {}).items()},
        tuple(map(str, record.get("channel_names", ()))),
        layout=ZarrLayout(axes, names, chunking, zarr_format, dataset=around),
        name=name,
    )
    attributes = {k: v for k, v in array.attrs.items() if k not in (RECORD_KEY, DIMENSIONS_KEY)}
    # In zarr v2, xarray stores its no-data value as the fill_value. But 0 is other writers'
    # default, so it counts only beside more signs of xarray.
    is_xarray = zarr_format == 2 and all(names) and not is_ome
    is_certain = (around and around.coordinates) or "scale_factor" in attributes
    fill_value = array.fill_value if is_xarray and (array.fill_value or is_certain) else None
    stack = with_record(dataset.with_attributes(stack, attributes, fill_value), record)
    return dataset.with_coordinates(stack, names, around) if around else stack


def stored_location(source: Any) -> str | None:
    """The path of a zarr array or group that a caller has opened, if it is on a local disk."""
    if not isinstance(source, zarr.Array | zarr.Group):
        return None
    store = source.store
    if isinstance(store, LocalStore):
        return str(store.root.absolute() / source.path)
    if isinstance(store, FsspecStore) and "file" in store.fs.protocol:
        return str(Path(store.path, source.path))
    return None


def remote_location(source: Any) -> str | None:
    """The URL of a zarr array that a caller has opened in an object store.

    It is read through the caller's store, which may hold the credentials.
    """
    if isinstance(source, zarr.Array) and isinstance(source.store, FsspecStore):
        return str(source.store.fs.unstrip_protocol(f"{source.store.path}/{source.path}"))
    return None


def plate_metadata(location: str) -> dict[str, ngff.Json]:
    """The OME metadata of a plate and of each of its wells, by path. Empty for any other store."""
    with decoding(location):
        root = _open_node(location.rstrip("/"), location)
        plate = ngff.ome_part(root.attrs).get("plate")
        if not plate or not isinstance(root, zarr.Group):
            return {}
        paths = [well["path"] for well in plate["wells"] if well["path"] in root]
        wells = {path: {"well": ngff.ome_part(root[path].attrs)["well"]} for path in paths}
        return {**wells, "": {"plate": plate}}
