"""The parts of an OME-Zarr store that go from input to output unchanged."""

from collections.abc import Iterator
from pathlib import Path

import zarr

from streamlev.media.stack.formats.zarr import ngff
from streamlev.media.stack.formats.zarr.array import (
    Chunking,
    NewArray,
    ZarrArray,
    store_at,
    write_group,
)
from streamlev.media.stack.library_errors import decoding
from streamlev.media.stack.writer import BoxWriter, Copy
from streamlev.storage.locations import files_in, filesystem, is_url


def carry_labels(image: str, target: str, version: str) -> Iterator[Copy]:
    """Copy the label images byte for byte, or yield the copies into another OME-Zarr version."""
    source, target = f"{image}/labels", f"{target}/labels"
    with decoding(source):
        labels = zarr.open_group(store_at(source, read_only=True), mode="r")
    if labels.metadata.zarr_format == ngff.ZARR_FORMATS[version]:
        _copy_folder(source, target)
        # ome-zarr-py leaves the version out of the list of labels, which validators refuse.
        attributes = ngff.as_attributes(ngff.ome_part(labels.attrs), version)
        if not attributes.items() <= labels.attrs.asdict().items():
            zarr.open_group(store_at(target, read_only=False), mode="r+").attrs.update(attributes)
    else:
        yield from _convert(labels, source, target, version)


def carry_container(source: str, target: str) -> None:
    """Copy what bioformats2raw puts around an image: the OME-XML, and last the root's metadata."""
    _copy_folder(f"{source}/OME", f"{target}/OME")
    root = zarr.open_group(store_at(source, read_only=True), mode="r")
    write_group(target, root.metadata.zarr_format, root.attrs.asdict())


def _copy_folder(source: str, target: str) -> None:
    for name in files_in(source, follow=True):
        _copy_file(f"{source}/{name}", f"{target}/{name}")


def _copy_file(source: str, target: str) -> None:
    with decoding(source):
        data = filesystem(source).cat_file(source)
    if not is_url(target):
        Path(target).parent.mkdir(parents=True, exist_ok=True)
    filesystem(target).pipe_file(target, data)


def _convert(group: zarr.Group, source: str, target: str, version: str) -> Iterator[Copy]:
    ome = ngff.ome_part(group.attrs)
    zarr_format = ngff.ZARR_FORMATS[version]
    for name in ome.get("labels", ()):
        with decoding(f"{source}/{name}"):
            label = zarr.open_group(group.store, path=f"{group.path}/{name}", mode="r")
        yield from _convert(label, f"{source}/{name}", f"{target}/{name}", version)
    for multiscale in ome.get("multiscales", ())[:1]:
        for path in (dataset["path"] for dataset in multiscale["datasets"]):
            with decoding(f"{source}/{path}"):
                stored = zarr.open_array(group.store, path=f"{group.path}/{path}", mode="r")
                names = [axis["name"] for axis in multiscale["axes"]]
            array = ZarrArray(stored, f"{source}/{path}")
            sink = NewArray(f"{target}/{path}", array, Chunking(array.chunks), zarr_format, names)
            yield Copy("labels", array, BoxWriter(sink, sink.chunks))
            sink.finish()
    write_group(target, zarr_format, ngff.as_attributes(ome, version))
