"""`--series all`, and outputs that are split because OME lacks one of their axes."""

import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models import v04, v05
from ome_zarr_models.v04.bioformats2raw import BioFormats2Raw as Collection04
from ome_zarr_models.v05.bioformats2raw import BioFormats2Raw as Collection05

from streamlev import InputError, level, markers, simplify_stack
from streamlev.errors import Terminated
from streamlev.media.stack import list_series
from tests.support.jobs import verify_stack
from tests.support.stack_makers import noise, set_ome, write_ngff, write_tiff
from tests.support.stack_readers import assert_same, read

IMAGES = {"left": noise((5, 8, 9)), "right/<2>": noise((6, 7), "uint16")}


def leveled(samples, axes=None):
    return level(samples, markers.gaussian(samples, 2, axes=axes), axes=axes)


def images_in(path):
    """Each image of an output, as other programs read it."""
    if path.suffix == ".zarr":
        group = zarr.open_group(path, mode="r")
        model = Collection04 if group.metadata.zarr_format == 2 else Collection05
        return [read(path / name).samples for name in model.from_zarr(group).image_paths]
    if path.is_dir():
        return [tifffile.imread(file) for file in sorted(path.glob("*.tif"))]
    with tifffile.TiffFile(path) as tiff:
        return [series.asarray() for series in tiff.series]


@pytest.fixture
def two_series(tmp_path):
    with tifffile.TiffWriter(tmp_path / "in.ome.tif") as tiff:
        for name, samples in IMAGES.items():
            axes = "ZYX"[-samples.ndim :]
            tiff.write(samples, metadata={"Name": name, "axes": axes}, photometric="minisblack")
    return tmp_path / "in.ome.tif"


@pytest.mark.parametrize(
    ("name", "version"), [("b.ome.zarr", None), ("b.zarr", "0.4"), ("b.tif", None), ("b", None)]
)
def test_every_series(two_series, tmp_path, name, version):
    target = tmp_path / name
    for overwrite in (False, True):
        options = {"series": "all", "ome_zarr_version": version, "overwrite": overwrite}
        summary = simplify_stack(two_series, target, **options)
    assert not summary.warnings
    assert [each["name"] for each in summary.details["series"]] == list(IMAGES)
    for result, samples in zip(images_in(target), IMAGES.values(), strict=True):
        assert_same(result, leveled(samples))
    assert name == "b" or list_series(target) == list(IMAGES)
    verdict = verify_stack(two_series, target, series="all")
    assert (verdict.passed, verdict.samples) == (True, sum(map(np.size, IMAGES.values())))
    assert set(tmp_path.iterdir()) == {two_series, target}


def test_verify_checks_every_series(two_series, tmp_path):
    simplify_stack(two_series, tmp_path / "b", series="all")
    first, last = sorted((tmp_path / "b").glob("*.tif"))
    write_tiff(last, noise((6, 7), "uint16", seed=1))
    verdict = verify_stack(two_series, tmp_path / "b", series="all")
    assert verdict.not_leveled.first["series"] == 1
    first.unlink()
    assert "2 images" in verify_stack(two_series, tmp_path / "b", series="all").mismatch


@pytest.mark.parametrize(("before", "after"), [("0.4", None), ("0.4", "0.5"), ("0.5", "0.4")])
def test_a_plate_stays_a_plate(tmp_path, before, after):
    samples, source = noise((2, 2, 8, 10)), tmp_path / "in.zarr"
    plate = zarr.create_group(source, zarr_format=2 if before == "0.4" else 3)
    wells = [{"path": f"{row}/1", "rowIndex": n, "columnIndex": 0} for n, row in enumerate("AB")]
    grid = {"rows": [{"name": "A"}, {"name": "B"}], "columns": [{"name": "1"}], "wells": wells}
    set_ome(plate, {"plate": grid})
    for row, fields in zip("AB", samples, strict=True):
        images = [{"path": "0"}, {"path": "1"}]
        set_ome(plate.create_group(f"{row}/1"), {"well": {"images": images}})
        for field, image in enumerate(fields):
            write_ngff(source / f"{row}/1/{field}", [image], "yx", before)
    for overwrite in (False, True):
        options = {"series": "all", "ome_zarr_version": after, "overwrite": overwrite}
        simplify_stack(source, tmp_path / "b.zarr", **options)
    model = v05 if after == "0.5" else v04
    assert model.HCS.from_zarr(zarr.open_group(tmp_path / "b.zarr", mode="r")).n_wells == 2
    assert_same(read(tmp_path / "b.zarr/B/1/0").samples, leveled(samples[1, 0]))
    assert verify_stack(source, tmp_path / "b.zarr", series="all").passed


@pytest.mark.parametrize(
    ("name", "series"), [("b.ome.zarr", None), ("b.ome.tif", None), ("b", "all")]
)
def test_positions_are_split(tmp_path, name, series):
    samples, source = noise((3, 2, 8, 9)), tmp_path / "in"
    source.mkdir()
    for p, c in np.ndindex(3, 2):
        write_tiff(source / f"img_channel{c:03}_position{p:03}_z000.tif", samples[p, c])
    summary = simplify_stack(source, tmp_path / name, series=series)
    assert summary.details["series"][2]["name"] == "position002"
    assert_same(np.stack(images_in(tmp_path / name)), leveled(samples, (2, 3)))
    assert verify_stack(source, tmp_path / name, series=series).samples == samples.size


def test_a_marker_is_split_with_its_stack(tmp_path):
    samples, marker = noise((2, 2, 8, 9)), noise((2, 2, 8, 9), seed=1)
    simplify_stack(samples, tmp_path / "b.ome.tif", axes="ACYX", marker_from=marker)
    assert_same(np.stack(images_in(tmp_path / "b.ome.tif")), level(samples, marker, axes=(2, 3)))


@pytest.mark.parametrize("name", ["b.ome.zarr", "b.tif", "b"])
def test_a_failure_in_a_later_series_leaves_nothing(tmp_path, name):
    with tifffile.TiffWriter(source := tmp_path / "in.tif") as tiff:
        tiff.write(noise((8, 9)))
        tiff.write(np.full((5, 5), 1 << 40))
    with pytest.raises(InputError, match=r"int64|int32"):
        simplify_stack(source, tmp_path / name, series="all")
    assert list(tmp_path.iterdir()) == [source]


def test_a_format_of_one_image_is_refused(two_series, tmp_path):
    with pytest.raises(InputError, match="can hold only one image"):
        simplify_stack(two_series, tmp_path / "b.mrc", series="all")


@pytest.mark.parametrize("name", ["b.ome.zarr", "b.tif", "b"])
def test_a_stopped_run_keeps_its_finished_images(two_series, tmp_path, name):
    def stop_in_the_second_image(*_):
        if any(tmp_path.glob(".*/*/series0.json")):
            raise Terminated

    def watch_the_first(*_):
        seen.append({file.stat().st_mtime_ns for file in finished})

    with pytest.raises(Terminated):
        simplify_stack(two_series, tmp_path / name, series="all", progress=stop_in_the_second_image)
    assert not (tmp_path / name).exists()
    finished = [*tmp_path.glob(".*/**/0/zarr.json"), *tmp_path.glob(".*/**/*series0*.tif")]
    written, seen = {file.stat().st_mtime_ns for file in finished}, []
    summary = simplify_stack(two_series, tmp_path / name, series="all", progress=watch_the_first)
    assert written
    assert seen[-1] == written
    assert summary.details["resumed"]
    for result, samples in zip(images_in(tmp_path / name), IMAGES.values(), strict=True):
        assert_same(result, leveled(samples))
    assert set(tmp_path.iterdir()) == {two_series, tmp_path / name}
