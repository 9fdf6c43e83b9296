import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from click.testing import CliRunner
from numpy.testing import assert_array_equal
from PIL import Image
from scipy import ndimage

from streamlev import InputError, binarize, is_leveling, level, markers, scale_space, toolbox
from streamlev.cli import streamlev
from streamlev.media.stack import open_labelled
from tests.support.command import ROOT, run_cli
from tests.support.pages import f_measure, make_page
from tests.support.toolbox_cases import discs, matched, noise

CELLS = ROOT / "sample_data" / "cells.tif"
every_verb = pytest.mark.parametrize("verb", ["scales", "segment", "binarize"])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments):
    arguments = [*map(str, arguments), "--json"]
    return json.loads(CliRunner().invoke(streamlev, arguments, catch_exceptions=False).stdout)


def read(path):
    return open_labelled(path).read()


def names():
    return sorted(entry.name for entry in Path().iterdir())


def test_scales_writes_the_cascade_with_its_spacing_and_a_sheet():
    summary = run("scales", CELLS, "out", "--sigma", 1, "--factors", "1,3")
    f = read(CELLS)
    expected = scale_space(f, [markers.gaussian(f, (s / 2.5, s, s)) for s in (1, 3)])
    assert summary["scales"] == [{"sigma": 1}, {"sigma": 3}]
    for name, scale in zip(summary["files"], expected, strict=True):
        assert_array_equal(read(name), scale, strict=True)
        assert open_labelled(name).spacing == open_labelled(CELLS).spacing
    with Image.open("out.sheet.png") as sheet:
        assert sheet.width > 2 * sheet.height


@pytest.mark.parametrize("marker", ["alternating", "lowered", "area", "volume", "dynamics"])
def test_scales_takes_any_marker_and_can_write_one_stack(marker):
    f = noise(np.random.default_rng(0), (30, 40, 3), "uint8")
    Image.fromarray(f).save("in.png")
    run("scales", "in.png", "out.tif", "--marker", marker, "--factors", "0.5,2")
    fine, coarse = tifffile.imread("out.tif")
    assert is_leveling(f, fine, axes=(0, 1))
    assert is_leveling(fine, coarse, axes=(0, 1))
    assert (fine != coarse).any()


def test_a_list_of_sizes_means_scales_unless_it_has_one_for_each_axis():
    summary = run("scales", CELLS, "a", "--sigma", "1,3")
    assert (summary["scales"], summary["warnings"]) == ([{"sigma": 1}, {"sigma": 3}], [])
    summary = run("scales", CELLS, "b", "--sigma", "1,2,4")
    assert summary["scales"][1] == {"sigma": [2, 4, 8]}
    assert "--sigma 1 --factors 1,2,4" in summary["warnings"][0]
    assert not run("scales", CELLS, "c", "--sigma", "1,2,4", "--factors", "1")["warnings"]


def test_scales_replaces_only_a_folder_of_its_own():
    run("scales", CELLS, "out", "--factors", "1,2")
    run("scales", CELLS, "out", "--factors", "1", "--overwrite")
    assert [path.name for path in Path("out").iterdir()] == ["scale-1.tif"]
    Path("out/notes.txt").write_text("mine")
    with pytest.raises(InputError, match="is a folder"):
        run("scales", CELLS, "out", "--overwrite")
    assert Path("out/notes.txt").exists()


@pytest.mark.parametrize("method", ["zones", "toggle"])
def test_segment_finds_the_sample_cells(method):
    summary = run("segment", CELLS, "labels.ome.tif", "--method", method)
    sizes = np.sort(np.bincount(read("labels.ome.tif").ravel())[1:])
    assert summary["regions"] == len(sizes) == 14 + 1
    assert 1000 < sizes[0] < sizes[-2] < 5000
    with Image.open("labels.overlay.png") as overlay:
        assert (np.asarray(overlay) == (255, 214, 0)).all(axis=-1).any()


def test_segment_finds_small_objects_in_2d():
    y, x = np.indices((60, 90)) % 30 - 15
    image = np.where(np.hypot(y, x) < 3.5, 180, 40) + np.random.default_rng(3).normal(0, 4, y.shape)
    np.save("in.npy", image.astype(np.uint8))
    assert run("segment", "in.npy", "out.npy")["regions"] == 6 + 1


@pytest.mark.parametrize("radius", [4, 9, 25])
@pytest.mark.parametrize("form", ["bright", "dark", "noisy", "dim", "tiny floats"])
def test_segment_finds_textured_objects_of_any_size_under_uneven_light(radius, form):
    image, truth = discs(radius)
    rng = np.random.default_rng(radius)
    forms = {
        "bright": image.astype(np.uint8),
        "dark": (60_000 - 200 * image).astype(np.uint16),
        "noisy": (image + rng.normal(0, 3 * radius, image.shape)).astype(np.int16),
        "dim": rng.poisson(image * 30 / radius**2).astype(np.uint16),
        "tiny floats": image * 1e-30,
    }
    np.save("in.npy", forms[form])
    summary = run("segment", "in.npy", "out.npy")
    assert matched(np.load("out.npy"), truth) == truth.max() == 12
    assert summary["regions"] <= 12 + 3
    assert summary["recipe"]["sigma"] == pytest.approx(radius / 5, rel=0.4)


@pytest.mark.parametrize("shape", [(150, 200), (30, 40, 50)], ids=str)
def test_segment_finds_nothing_in_noise(shape):
    np.save("in.npy", np.random.default_rng(0).normal(100, 10, shape).astype(np.uint8))
    summary = run("segment", "in.npy", "out.npy")
    assert summary["regions"] == 1
    assert "one region" in summary["warnings"][0]


def test_scales_and_segment_take_the_denoised_marker():
    image, truth = discs(9)
    np.save("in.npy", f := image.astype(np.uint8))
    summary = run("scales", "in.npy", "out.npy", "--marker", "denoised", "--factors", "1,2")
    assert summary["scales"] == [{"strength": 1}, {"strength": 2}]
    assert_array_equal(np.load("out.npy")[0], level(f, markers.denoised(f)))
    run("segment", "in.npy", "labels.npy", "--marker", "denoised")
    assert matched(np.load("labels.npy"), truth) == 12


def test_segment_uses_given_values_as_they_are():
    image = discs(9)[0].astype(np.uint8)
    np.save("in.npy", image)
    given = ["--sigma", 3, "--tolerance", 2, "--min-size", 10]
    unmerged = run("segment", "in.npy", "out.npy", *given)["regions"]
    expected = toolbox.segment_by_zones(level(image, markers.gaussian(image, 3)), 10, slope=2)
    assert_array_equal(np.load("out.npy"), expected)
    counts = [
        run("segment", "in.npy", f"{merge}.npy", *given, "--merge", merge)["regions"]
        for merge in (1, 10)
    ]
    assert unmerged > counts[0] > counts[1] == 1


@pytest.mark.parametrize("zoom", [0.6, 1, 2])
@pytest.mark.parametrize(
    ("name", "fewest", "most"), [("coins.png", 25, 32), ("nuclei_with_background.tif", 4, 7)]
)
def test_segment_counts_real_objects(corpus, name, fewest, most, zoom):
    np.save("in.npy", ndimage.zoom(read(corpus / "pictures" / name), zoom, order=1))
    assert fewest <= run("segment", "in.npy", "out.npy")["regions"] <= most


@every_verb
def test_channels_and_times_are_worked_one_by_one(verb):
    f = noise(np.random.default_rng(1), (2, 3, 24, 30), "uint16")
    tifffile.imwrite("all.tif", f, imagej=True, metadata={"axes": "TCYX"})
    tifffile.imwrite("one.tif", f[1, 2])
    run(verb, "all.tif", "all.npy")
    run(verb, "one.tif", "one.npy")
    assert_array_equal(np.load("all.npy")[..., 1, 2, :, :], np.load("one.npy"))


@every_verb
@pytest.mark.parametrize("dtype", ["bool", "int64", "float16", "float64", ">i2"])
@pytest.mark.parametrize("shape", [(50,), (1, 1), (1, 7, 9), (3, 7, 9)], ids=str)
def test_odd_arrays_work(verb, dtype, shape):
    np.save("in.npy", np.random.default_rng(2).integers(0, 3, shape).astype(dtype))
    run(verb, "in.npy", "out.npy")
    assert np.load("out.npy").shape[-len(shape) :] == shape


def test_a_no_data_value_does_not_set_the_tolerance():
    heights = np.zeros((60, 90), np.float32)
    heights[10:50, 10:50], heights[:, -2:] = 5, np.finfo(np.float32).min
    np.save("in.npy", heights)
    run("segment", "in.npy", "out.npy")
    labels = np.load("out.npy")
    assert labels[30, 30] != labels[2, 2]


def test_binarize_equals_the_function():
    page, _ = make_page(0)
    Image.fromarray(page).save("in.png")
    run("binarize", "in.png", "out.png", "--sigma", 0.1, "--iterations", 4)
    assert_array_equal(read("out.png"), 255 * binarize(page, 0.1, 4))


@pytest.mark.parametrize("form", ["rgb", "16-bit", "float", "white is zero", "alpha", "bright"])
def test_binarize_finds_the_ink_however_the_page_is_stored(form):
    page, truth = make_page(1)
    source = "in.png" if form == "alpha" else "in.tif"
    if form == "alpha":
        Image.fromarray(np.dstack([0 * page, ~page])).save(source)
    elif form == "white is zero":
        tifffile.imwrite(source, ~page, photometric="miniswhite")
    else:
        forms = {"rgb": np.dstack([page] * 3), "16-bit": page * np.uint16(200), "float": page / 255}
        tifffile.imwrite(source, forms.get(form, ~page))
    run("binarize", source, "out.tif", *["--bright"] * (form == "bright"))
    with Image.open("out.tif") as shown:
        assert f_measure(np.asarray(shown) == (255 if form == "bright" else 0), truth) > 0.9


@every_verb
def test_what_will_not_fit_is_refused_before_it_is_read(verb):
    zarr = pytest.importorskip("zarr")
    zarr.create_array("huge.zarr", shape=(20_000,) * 3, chunks=(100,) * 3, dtype="uint16")
    with pytest.raises(InputError, match=r"huge.zarr.*TB of memory, but this machine has"):
        run(verb, "huge.zarr", "out.zarr")
    with pytest.raises(InputError, match="--memory is 100MB"):
        run(verb, CELLS, "out.tif", "--memory", "100MB")
    assert names() == ["huge.zarr"]


@every_verb
def test_a_refusal_or_failure_changes_no_file(verb):
    np.save("in.npy", np.float32([[1, np.nan], [2, 3]]))
    Path("old.tif").write_text("mine")
    for arguments, cause in [
        (["in.npy", "out.tif"], r"in.npy holds NaN"),
        (["in.npy", "in.npy", "--overwrite"], "is the input"),
        ([CELLS, "old.tif"], "--overwrite"),
        ([CELLS, "out.png"], "PNG holds"),
        (["absent.tif", "out.tif"], "no such file"),
    ]:
        with pytest.raises(InputError, match=cause):
            run(verb, *arguments)
    assert names() == ["in.npy", "old.tif"]
    assert Path("old.tif").read_text() == "mine"


def test_the_picture_replaces_neither_the_input_nor_the_labels():
    Image.new("L", (8, 8)).save("out.overlay.png")
    with pytest.raises(InputError, match="is the input"):
        run("segment", "out.overlay.png", "out.png", "--overwrite")
    with pytest.raises(InputError, match="must be written outside"):
        run("segment", "out.overlay.png", "out.png", "--overlay", "out.png")


def test_the_command_gives_one_line_and_status_2():
    result = run_cli("scales", CELLS, "out", "--factors", "4,2")
    assert (result.returncode, result.stderr.count("\n")) == (2, 1)
    assert "growing numbers" in result.stderr
