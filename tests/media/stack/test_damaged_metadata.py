"""Cut or flipped metadata and file names end in a result or a clear error."""

import json
import math
import os
from contextlib import suppress

import pytest
import zarr

from streamlev import InputError
from streamlev.media.stack import open_labelled, plan_writer, write_stack
from tests.support.mutations import COUNT, mutations, survives_damage
from tests.support.stack_makers import noise, write_ngff, write_ome_set, write_tiff

SAMPLES = noise((2, 3, 8, 9))
OMERO = {"channels": [{"label": "a", "color": "FF0000", "window": {"start": 0, "end": 9}}] * 2}


def convert(source, folder):
    """Do with the metadata all that a job does, without the leveling."""
    stack = open_labelled(source)
    stack.relative_spacing(stack.spatial_axes)
    plan_writer(stack, folder / "out.zarr")
    if math.prod(stack.array.shape) <= 10 * SAMPLES.size:
        write_stack(stack, folder / "out.ome.tif")


def test_ome_xml_in_a_tiff(tmp_path):
    planes = [{"PositionX": 1.5, "PositionXUnit": "mm"}] * 6
    record = {"Namespace": "streamlev", "Value": json.dumps({"origin": {"X": 1}, "no_data": 3})}
    metadata = {"axes": "CZYX", "PhysicalSizeX": 0.5, "Plane": planes, "CommentAnnotation": record}
    metadata["Channel"] = {"Name": ["a", "b"], "Color": [255, -1]}
    path = write_tiff(tmp_path / "in.ome.tif", SAMPLES, metadata=metadata)
    xml = range(path.read_bytes().index(b"<?xml"), path.stat().st_size)
    assert survives_damage(path, lambda: convert(path, tmp_path), within=xml).total() == COUNT


def test_ome_xml_of_a_set(tmp_path):
    first, *_ = write_ome_set(tmp_path / "set", SAMPLES[0], companion=True)
    companion = tmp_path / "set/set.companion.ome"
    assert survives_damage(companion, lambda: convert(first, tmp_path)).total() == COUNT


@pytest.mark.parametrize(
    ("version", "file"), [("0.4", ".zattrs"), ("0.4", "s0/.zarray"), ("0.5", "zarr.json")]
)
def test_ngff(tmp_path, version, file):
    levels = [SAMPLES, SAMPLES[..., ::2, ::2]]
    store = write_ngff(tmp_path / "in.zarr", levels, "czyx", version, ome={"omero": OMERO})
    # Without its indentation, most flips would hit white space.
    (store / file).write_text(json.dumps(json.loads((store / file).read_text())))
    assert survives_damage(store / file, lambda: convert(store, tmp_path)).total() == COUNT


def test_xarray_attributes(tmp_path):
    group = zarr.create_group(tmp_path / "in.zarr", zarr_format=2)
    attributes = {"_ARRAY_DIMENSIONS": list("zyx"), "scale_factor": 0.5, "missing_value": 3}
    group.create_array("a", data=SAMPLES[0], attributes=attributes)
    outcomes = survives_damage(
        tmp_path / "in.zarr/a/.zattrs", lambda: convert(tmp_path / "in.zarr", tmp_path)
    )
    assert outcomes.total() == COUNT


@pytest.mark.parametrize("form", ["cell_DAPI_z{}_t{}", "r02c03f0{}p0{}-ch1", "{}.{}um"])
def test_file_numbering(tmp_path, form):
    paths = [tmp_path / f"{form.format(a, b)}.tif" for a in range(2) for b in range(3)]
    for path in paths:
        write_tiff(path, SAMPLES[0, 0])
    for _, stem in mutations(paths[4].stem.encode()):
        renamed = tmp_path / os.fsdecode(stem.replace(b"/", b"").replace(b"\0", b"") + b".tif")
        if not renamed.exists():
            paths[4].rename(renamed)
            with suppress(InputError):
                stack = open_labelled(tmp_path)
                # A file is in the stack, or a warning says that it is not.
                is_hidden = renamed.name.startswith(".")
                assert math.prod(stack.array.shape[:-2]) == 6 or stack.warnings or is_hidden
            renamed.rename(paths[4])
