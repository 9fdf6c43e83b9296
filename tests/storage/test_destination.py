"""What writing a stack to a disk may replace, and what it keeps."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import zarr

from streamlev import InputError, Resources, simplify_stack
from streamlev.errors import Terminated
from streamlev.settings.catalog import MARKERS
from tests.support.jobs import STACK_RECIPE, names_in, read_stack
from tests.support.mutations import COUNT, survives_damage

VOLUME = np.random.default_rng(0).integers(0, 200, (4, 8, 8), np.uint16)


def write(target, source=VOLUME, **options):
    return simplify_stack(source, target, STACK_RECIPE, axes="ZYX", overwrite=True, **options)


def add_label(image, name):
    write(image.with_name("label.ome.zarr"))
    labels = zarr.open_group(image / "labels", mode="a")
    labels.attrs["ome"] = {"labels": [name]}
    return image.with_name("label.ome.zarr").rename(image / "labels" / name)


@pytest.mark.parametrize(
    ("name", "added"),
    [
        ("a.ome.zarr", "tables/zarr.json"),
        ("a.ome.zarr", ".git/HEAD"),
        ("a.ome.zarr", "7/zarr.json"),
        ("a.ome.zarr", "0/c/notes.txt"),
        ("a.ome.zarr", "OME/notes.txt"),
        ("a.zarr", ".git/HEAD"),
        ("slices", "my_mask.tif"),
        ("slices", "m0001.tif"),
        ("slices", ".notes"),
    ],
)
def test_overwrite_refuses_and_names_what_a_user_added(tmp_path, name, added):
    write(target := tmp_path / name)
    (target / ".DS_Store").touch()
    write(target)
    (target / added).parent.mkdir(exist_ok=True)
    (target / added).write_text("{}")
    with pytest.raises(InputError, match=added):
        write(target)
    assert (target / added).exists()


@pytest.mark.parametrize(("name", "added"), [("all.ome.zarr", "2/zarr.json"), ("all/", "a/b.tif")])
def test_a_collection_is_replaced_until_something_is_added(tmp_path, name, added):
    with tifffile.TiffWriter(source := tmp_path / "in.ome.tif") as tiff:
        for _ in range(2):
            tiff.write(VOLUME, photometric="minisblack")
    for _ in range(2):
        write(f"{tmp_path}/{name}", source, series="all")
    (tmp_path / name / added).parent.mkdir()
    (tmp_path / name / added).write_text("{}")
    with pytest.raises(InputError, match=added):
        write(f"{tmp_path}/{name}", source, series="all")


@pytest.mark.parametrize("version", ["0.4", "0.5"])
@pytest.mark.parametrize("change", ["added", "edited"])
def test_copied_labels_are_replaced_and_a_users_own_are_not(tmp_path, version, change):
    write(source := tmp_path / "in.ome.zarr")
    add_label(source, "cells")
    for _ in range(2):
        write(target := tmp_path / "out.ome.zarr", source, ome_zarr_version=version)
    if change == "added":
        (target / "labels/mine").mkdir()
        (target / "labels/mine/zarr.json").write_text("{}")
    else:
        zarr.open_array(target / "labels/cells/0")[0, 0, 0] = 999
    with pytest.raises(InputError, match="labels/mine" if change == "added" else "labels/cells"):
        write(target, source, ome_zarr_version=version)


def test_a_linked_label_image_is_copied(tmp_path):
    write(source := tmp_path / "in.ome.zarr")
    label = add_label(source, "cells")
    label.symlink_to(label.rename(tmp_path / "elsewhere"))
    write(tmp_path / "out.ome.zarr", source)
    copy = tmp_path / "out.ome.zarr/labels/cells"
    assert not copy.is_symlink()
    np.testing.assert_array_equal(read_stack(copy), read_stack(label))


@pytest.mark.parametrize("schemes", [("file://", ""), ("", "file://"), ("local://", "file://")])
def test_a_file_url_is_the_same_place_as_its_path(tmp_path, schemes):
    zarr.create_array(tmp_path / "raw.zarr", data=VOLUME)
    source, target = (f"{scheme}{tmp_path}/raw.zarr" for scheme in schemes)
    with pytest.raises(InputError, match="is the input"):
        write(target, source)
    write(target.replace("raw.zarr", "out.zarr"), source)
    assert names_in(tmp_path) == ["out.zarr", "raw.zarr"]


def interrupt(error):
    def progress(stage, done, total, unit):
        if done:
            raise error

    return progress


def test_ctrl_c_keeps_private_work_that_the_next_run_takes_up(stack, tmp_path, caplog):
    target, resources = tmp_path / "out.zarr", Resources(scratch=tmp_path / "scratch")
    with pytest.raises(KeyboardInterrupt):
        write(target, stack.path, resources=resources, progress=interrupt(KeyboardInterrupt))
    kept = list(tmp_path.glob("**/.*streamlev-*/"))
    assert {path.stat().st_mode & 0o077 for path in kept if path.parent.suffix != ".zarr"} == {0}
    assert f"is kept in {tmp_path}/scratch/." in caplog.text
    assert write(target, stack.path, resources=resources).details["resumed"]
    np.testing.assert_array_equal(read_stack(target), stack.expected)
    assert (names_in(tmp_path), names_in(tmp_path / "scratch")) == (["out.zarr", "scratch"], [])


@pytest.mark.parametrize("name", ["leveling.json", "output.json"])
def test_a_damaged_ledger_changes_no_sample(tmp_path, name):
    def run(**options):
        write(target, tmp_path / "in.npy", resources=Resources(chunks=(4, 4, 4)), **options)

    def stop_when_saved(stage, done, total, unit):
        if done == total:
            raise Terminated

    def resume():
        shutil.copytree(saved, target.parent)
        run()
        np.testing.assert_array_equal(np.load(target), expected)
        shutil.rmtree(target.parent)

    np.save(tmp_path / "in.npy", VOLUME)
    (target := tmp_path / "work/out.npy").parent.mkdir()
    run()
    expected = np.load(target)
    with pytest.raises(Terminated):
        run(progress=stop_when_saved)
    saved = target.parent.rename(tmp_path / "saved")
    assert not survives_damage(next(saved.glob(f"*/*/{name}")), resume, COUNT // 5)["errors"]


def test_a_marker_whose_samples_changed_does_not_resume(stack, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(MARKERS, "gaussian", replace(MARKERS["gaussian"], revision=2))
        with pytest.raises(Terminated):
            write(tmp_path / "out.zarr", stack.path, progress=interrupt(Terminated))
    assert not write(tmp_path / "out.zarr", stack.path).details["resumed"]
