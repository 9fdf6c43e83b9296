"""`open_stack`, `save_stack` and `verify`, as the manual's five lines use them."""

import math
import shutil
import tracemalloc
from pathlib import Path

import dask.array as da
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from streamlev import (
    InputError,
    Recipe,
    Resources,
    denoise,
    open_stack,
    save_stack,
    simplify,
    simplify_stack,
    verify,
)
from streamlev.engine.memory import BASELINE
from streamlev.errors import Terminated
from streamlev.media.stack import open_labelled
from tests.support.command import run_cli
from tests.support.jobs import names_in
from tests.support.stack_readers import USES_MRCFILE

DENOISE = Recipe(preset="denoise")
may_warn = pytest.mark.filterwarnings("ignore::UserWarning")


def contents(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder): path.read_bytes() for path in files}


def check_five_lines(source):
    clean = denoise(open_stack(source))
    save_stack(clean, "clean.ome.zarr")
    assert verify(source, "clean.ome.zarr").changed
    simplify_stack(source, "job.ome.zarr", DENOISE)
    assert contents("clean.ome.zarr") == contents("job.ome.zarr")
    stored, plane = open_stack("job.ome.zarr").transpose(*clean.dims), (-1,) * (clean.ndim - 2)
    assert_array_equal(clean[plane].values, stored[plane].values)
    assert_array_equal(clean.values, stored.values)


def test_the_five_lines_write_what_the_job_does(scan):
    check_five_lines(scan)


@may_warn
@pytest.mark.parametrize(
    "name",
    [
        "formats/xyz__multiple_images.czi",
        "formats/example-zstack.nd2",
        "formats/ge_tilt",
        "stacks/fiji_5d_v05.ome.zarr",
        "stacks/dna_hyperstack_zc.tif",
    ],
)
def test_and_so_they_do_on_real_files(corpus, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check_five_lines(corpus / name)


def test_an_opened_stack_has_named_axes_a_voxel_size_and_channels(scan, noisy):
    image = open_stack(scan)
    assert (image.dims, image.name, type(image.data)) == (("c", "z", "y", "x"), None, da.Array)
    assert image.c.values.tolist() == ["DAPI", "GFP"]
    assert_allclose(image.x, 0.3 * np.arange(70))
    assert image.z.attrs == {"units": "micrometer"}
    assert_array_equal(image.sel(c="GFP", z=4), noisy[1, 2])
    assert open_stack(scan, axes="TZYX", spacing="T=5s").t.values.tolist() == [0, 5]


@may_warn
@pytest.mark.parametrize(
    "name",
    ["o.zarr", "o.ome.zarr", "o.tif", "o.npy", "o.mrc", "o.nii", "o.nii.gz", "o.nrrd", "slices/"],
)
@USES_MRCFILE
def test_every_format_takes_a_lazy_result_and_a_computed_one(scan, name):
    clean = denoise(open_stack(scan))
    for folder, array in (("lazy", clean), ("computed", clean.compute()), ("derived", clean + 0)):
        Path(folder).mkdir()
        save_stack(array, target := f"{folder}/{name}")
        assert verify(scan, target), folder
        stored = open_stack(target, axes="CZYX" if name in ("o.npy", "o.mrc") else None)
        assert_array_equal(stored.squeeze().transpose(*clean.dims), clean)
        assert name == "o.npy" or np.diff(stored.x) / np.diff(stored.z)[0] == pytest.approx(0.15)


def test_a_colour_picture_stays_one_when_cropped(noisy, tmp_path):
    rgb = np.moveaxis(noisy[0, :3], 0, -1).astype(np.uint8)
    save_stack(rgb, tmp_path / "in.png", axes="YXS")
    image = open_stack(tmp_path / "in.png")
    assert image.dims == ("y", "x", "c")
    save_stack(denoise(image[10:50]), tmp_path / "out.png")
    assert_array_equal(open_stack(tmp_path / "out.png"), denoise(rgb[10:50], axes="YXS"))


def test_a_crop_keeps_its_place_its_voxel_size_and_its_channel(scan):
    save_stack(denoise(open_stack(scan))[1:, 4:5, 10::2].astype("f4"), "crop.ome.zarr")
    crop = open_labelled("crop.ome.zarr")
    assert (crop.channel_names, crop.channel_colors) == (("GFP",), ("00FF00",))
    assert crop.spacing == pytest.approx({"Z": 2, "Y": 0.6, "X": 0.3})
    image = open_stack("crop.ome.zarr")
    assert (image.z[0], image.y[0]) == pytest.approx((8, 3))


@pytest.mark.parametrize("part", [np.s_[:], np.s_[3:, 5::2, ::-1]])
def test_a_turned_volume_keeps_its_place_in_the_patient(noisy, tmp_path, part):
    affine = np.array([[0, 0.5, 1.2, 10], [-0.7, 0, 0, 20], [0, -0.3, 2, -30], [0, 0, 0, 1]])
    nibabel.save(source := nibabel.Nifti1Image(noisy[0].T, affine), tmp_path / "in.nii")
    save_stack(denoise(open_stack(tmp_path / "in.nii")[part]).compute(), tmp_path / "out.nii")
    expected = source.slicer[np.index_exp[part][::-1]].affine
    assert_allclose(nibabel.load(tmp_path / "out.nii").affine, expected, atol=1e-4)


def test_metadata_that_a_change_invalidates_are_named(noisy, tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", noisy[0], imagej=True, metadata={"axes": "ZYX", "min": 3})
    with pytest.warns(UserWarning, match="not kept, .*ImageJ"):
        save_stack(open_stack(tmp_path / "in.tif")[2:], tmp_path / "out.tif")


def test_a_no_data_value_is_kept_through_all_three(noisy, tmp_path):
    samples = np.where(np.indices(noisy[0, 0].shape)[1] < 9, 0, noisy[0, 0] + 1).astype(np.uint16)
    tifffile.imwrite(tmp_path / "in.tif", samples, extratags=[(42113, "s", 0, "0")])
    clean = denoise(open_stack(tmp_path / "in.tif")[5:])
    assert_array_equal(clean == 0, samples[5:] == 0)
    save_stack(clean, tmp_path / "out.tif")
    assert open_stack(tmp_path / "out.tif").attrs["_FillValue"] == 0


@pytest.mark.parametrize(
    "change",
    [lambda a: a, denoise, lambda a: a[0] * 2, lambda a: a.data + 1, lambda a: a.compute()],
)
def test_an_array_never_replaces_its_own_file(scan, change):
    before, array = Path(scan).read_bytes(), change(open_stack(scan))
    with pytest.raises(InputError, match="is the input"):
        save_stack(array, scan, axes="CZYX"[-array.ndim :], overwrite=True)
    assert Path(scan).read_bytes() == before


def test_an_array_that_fails_halfway_leaves_the_old_file_and_nothing_else(tmp_path):
    def fail_at_the_end(block, block_id):
        if block_id[0] == 9:
            raise ZeroDivisionError
        return block

    save_stack(np.ones((4, 4)), target := tmp_path / "out.npy")
    broken = da.ones((10, 999, 999), chunks=(1, -1, -1)).map_blocks(fail_at_the_end, dtype=float)
    with pytest.raises(InputError, match="overwrite=True"):
        save_stack(broken, target)
    with pytest.raises(ZeroDivisionError):
        save_stack(broken, target, overwrite=True)
    assert (names_in(tmp_path), np.load(target).shape) == (["out.npy"], (4, 4))


def test_saving_keeps_to_the_memory_budget_and_writes_a_pyramid(tmp_path):
    array = da.ones((60, 500, 500), dtype="u2", chunks=(2, 250, 250))
    save_stack(array[:2], tmp_path / "first.ome.zarr")
    resources = Resources(memory=BASELINE + 25_000_000, workers=1)
    tracemalloc.start()
    try:
        save_stack(array, tmp_path / "out.ome.zarr", spacing="1um", resources=resources)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 25e6 < array.nbytes
    assert_array_equal(zarr.open_array(tmp_path / "out.ome.zarr/3"), np.ones((8, 63, 63)))


def stopped(save):
    def progress(stage, done, total, unit):
        if (stage, done) == ("round 1", total):
            raise Terminated

    with pytest.raises(Terminated):
        save(progress=progress)


def test_saving_a_lazy_result_resumes_and_so_does_the_command_after_it(scan):
    stopped(lambda **how: save_stack(denoise(open_stack(scan)), "a.ome.tif", **how))
    assert save_stack(denoise(open_stack(scan)), "a.ome.tif").details["resumed"]
    stopped(lambda **how: save_stack(denoise(open_stack(scan)), "b.ome.tif", **how))
    assert simplify_stack(scan, "b.ome.tif", DENOISE).details["resumed"]
    assert_array_equal(open_stack("a.ome.tif"), open_stack("b.ome.tif"))


@pytest.mark.parametrize("change", ["series", "arithmetic", "noise", "twice"])
def test_another_array_from_the_same_file_starts_afresh(noisy, tmp_path, change):
    with tifffile.TiffWriter(source := tmp_path / "in.ome.tif") as tiff:
        for volume in noisy:
            tiff.write(volume, metadata={"axes": "ZYX"})
    first, second = (open_stack(source, series=series) for series in (0, 1))
    stopped(lambda **how: save_stack(denoise(first), tmp_path / "out.tif", **how))
    other = {
        "series": lambda: denoise(second),
        "arithmetic": lambda: denoise(first.copy(data=first.data[::-1])),
        "noise": lambda: denoise(first, noise=denoise(second).attrs["streamlev_noise"]),
        "twice": lambda: denoise(denoise(first)),
    }[change]()
    assert not save_stack(other, tmp_path / "out.tif").details["resumed"]
    assert_array_equal(open_stack(tmp_path / "out.tif"), other)


def test_positions_that_ome_cannot_hold_become_images_of_their_own(noisy, tmp_path):
    clean = denoise(da.stack([noisy, noisy[:, ::-1]]), axes="PCZYX")
    with pytest.warns(UserWarning, match="split into 2 images"):
        save_stack(clean, tmp_path / "out.ome.zarr")
    assert_array_equal(open_stack(tmp_path / "out.ome.zarr", series=1), clean[1])


@pytest.mark.parametrize("name", ["o.ome.zarr", "o.zarr", "o.tif", "o.nii", "o.nrrd", "slices/"])
def test_verify_takes_the_recipe_and_the_axes_from_the_result(noisy, tmp_path, name):
    np.save(source := tmp_path / "in.npy", noisy[1])
    recipe, target = Recipe(sigma=2, slope=900, max_error=700), f"{tmp_path}/{name}"
    simplify_stack(source, target, recipe, axes="TYX")
    verdict = verify(source, target)
    assert (bool(verdict), verdict.slopes, verdict.recorded.max_error) == (True, (900,), 700)
    assert not verify(source, target, Recipe(slope=0))
    assert not verify(noisy[1, ::-1], target)


def test_the_command_does_so_too_and_says_so(scan):
    save_stack(denoise(open_stack(scan)), "clean.ome.zarr")
    done = run_cli("verify", scan, "clean.ome.zarr")
    assert (done.returncode, "as it records" in done.stdout) == (0, True)


def test_verify_finds_one_false_voxel_in_an_array(noisy):
    clean = denoise(noisy[0])
    clean[3, 4, 5] += 200
    verdict = verify(noisy[0], clean)
    assert not verdict
    assert math.dist(verdict.not_leveled.first.values(), (3, 4, 5)) <= 1


def test_a_result_over_some_numbered_axes_verifies(noisy, tmp_path):
    lazy = simplify(noisy[1], Recipe(slope=9), axes=(0, 2), lazy=True)
    save_stack(lazy, tmp_path / "out.zarr")
    assert verify(noisy[1], tmp_path / "out.zarr")
    assert verify(noisy[1], lazy, Recipe(slope=9)).not_leveled.count


def test_wrong_arguments_are_named(scan):
    for call, message in [
        (lambda: open_stack("absent.czi"), "no such file"),
        (lambda: open_stack(np.zeros((4, 4))), "takes a path"),
        (lambda: open_stack(scan, series="all"), "one series"),
        (lambda: save_stack("out.tif", np.zeros((4, 4))), "array first"),
        (lambda: save_stack(np.zeros((2, 3, 4, 4)), "out.tif"), 'axes="CZYX"'),
        (lambda: save_stack(np.zeros((4, 4)), "out.czi"), "only read"),
        (lambda: save_stack(np.zeros((4, 4), complex), "out.tif"), "complex"),
        (lambda: verify("absent.tif", shutil.copy(scan, "copy.tif")), "no such file"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    assert names_in(Path()) == ["copy.tif", scan]
