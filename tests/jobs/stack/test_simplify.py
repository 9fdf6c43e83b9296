"""From a file to a checked result."""

import json
import math
import shutil
from types import SimpleNamespace

import dask.array
import mrcfile
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st

from streamlev import InputError, Recipe, Resources, markers, simplify_stack
from streamlev.engine.memory import cheapest_box
from streamlev.errors import Terminated
from streamlev.media.stack import open_labelled
from streamlev.progress import silent
from tests.support.command import run_cli
from tests.support.jobs import verify_stack, write_in_boxes
from tests.support.oracle import plain_level, plain_step
from tests.support.stack_makers import noise, write_ngff, write_tiff
from tests.support.stack_readers import USES_MRCFILE, assert_same, read

SIGMA = Recipe(sigma=1)


def leveled(samples, sigma=1, axes=None, **rule):
    return plain_level(samples, markers.gaussian(samples, sigma, axes=axes), axes=axes, **rule)


def test_command(tmp_path):
    samples, target = noise((3, 2, 20, 30), "uint16"), tmp_path / "out.ome.zarr"
    np.save(source := tmp_path / "in.npy", samples)
    done = run_cli("stack", source, target, "--sigma", 1, "--axes", "ZCYX", "--json")
    summary = json.loads(done.stdout)
    assert (summary["recipe"]["sigma"], summary["leveled_axes"]) == (1, "ZYX")
    assert "ZCYX became CZYX" in summary["warnings"][0]
    assert_same(read(target).ordered("ZCYX"), leveled(samples, axes=(0, 2, 3)))
    assert verify_stack(source, target, axes="ZCYX").passed
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.npy", "out.ome.zarr"]


@pytest.mark.parametrize(("across_time", "axes"), [(False, (3, 4)), (True, (0, 3, 4))])
def test_time_only_on_request_and_channels_never(tmp_path, across_time, axes):
    samples = noise((4, 2, 1, 20, 30))
    source, target = write_ngff(tmp_path / "in.zarr", [samples], "tczyx"), tmp_path / "out.tif"
    simplify_stack(source, target, SIGMA, across_time=across_time)
    assert_same(read(target).samples, leveled(samples, axes=axes)[:, :, 0])
    assert verify_stack(source, target, across_time=across_time).passed
    assert verify_stack(source, target, across_time=True).passed == across_time


@pytest.mark.parametrize(("sigma", "in_voxels"), [(2, (0.5, 2, 1)), ((1, 2, 2), (1, 2, 2))])
def test_marker_follows_the_spacing(tmp_path, sigma, in_voxels):
    samples = noise((9, 20, 30))
    source = write_ngff(tmp_path / "in.zarr", [samples], "zyx", scale=[2, 0.5, 1])
    simplify_stack(source, tmp_path / "out.npy", Recipe(sigma=sigma))
    assert_same(np.load(tmp_path / "out.npy"), leveled(samples, in_voxels))


@pytest.mark.parametrize(
    "wrap", [np.asarray, dask.array.from_array, lambda a: zarr.create_array({}, data=a)]
)
def test_own_marker_and_arrays(tmp_path, wrap):
    samples, marker = noise((9, 20, 30), "int16"), noise((9, 20, 30), "float32", seed=1)
    recipe, resources = Recipe(slope=3, connectivity=2), Resources(chunks=(5, 9, 16))
    summary = simplify_stack(
        wrap(samples), tmp_path / "out.npy", recipe, marker_from=wrap(marker), resources=resources
    )
    assert summary.recipe.marker is None
    assert_same(np.load(tmp_path / "out.npy"), plain_level(samples, np.rint(marker), 2, 3))


@pytest.mark.parametrize(("dtype", "working"), [("int64", "int32"), ("float16", "float32")])
def test_types_that_the_kernel_lacks(tmp_path, dtype, working):
    samples = noise((5, 20, 30), dtype)
    simplify_stack(samples, tmp_path / "out.npy", SIGMA)
    marker = markers.gaussian(samples.astype(working), 1).astype(dtype)
    assert_same(np.load(tmp_path / "out.npy"), plain_level(samples, marker))
    assert verify_stack(samples, tmp_path / "out.npy").passed


@USES_MRCFILE
def test_float16_with_a_slope_is_widened(tmp_path):
    samples, source = noise((5, 20, 30), "float16"), tmp_path / "in.mrc"
    mrcfile.write(source, samples)
    summary = simplify_stack(source, tmp_path / "out.mrc", Recipe(sigma=1, slope=0.3))
    assert "float32" in summary.warnings[0]
    assert_same(mrcfile.read(tmp_path / "out.mrc"), leveled(samples.astype("f4"), slope=0.3))
    assert verify_stack(source, tmp_path / "out.mrc", slope=0.3).passed


@pytest.mark.parametrize("name", ["o.tif", "o.npy", "o.mrc", "o.zarr", "o.ome.zarr", "slices"])
@USES_MRCFILE
def test_small_boxes_write_what_one_box_does(tmp_path, name):
    samples, stages = noise((6, 170, 50), "int16"), {}
    stack = open_labelled(
        zarr.create_array({}, data=samples, chunks=(2, 8, 10), shards=(4, 24, 20))
    )
    write_in_boxes(
        stack, tmp_path / name, 40_000, lambda stage, _, n, __: stages.update({stage: n})
    )
    assert stages["writing"] > 4
    assert_same(open_labelled(tmp_path / name).read(), samples)
    if name == "o.mrc":
        assert mrcfile.validate(tmp_path / name)
    if name == "o.zarr":
        assert zarr.open_array(tmp_path / name).shards == (4, 24, 20)


@given(st.data(), st.lists(st.integers(1, 300), min_size=1, max_size=4), st.integers(1, 10**6))
def test_boxes_fit_and_keep_units_whole(data, shape, most):
    sides = st.tuples(*(st.integers(1, size) for size in shape))
    unit, chunks = data.draw(sides), data.draw(sides)
    box = cheapest_box(tuple(shape), [chunks], unit=unit, halo=(0,) * len(shape), most_samples=most)
    assert math.prod(box) <= max(most, math.prod(unit))
    assert all(
        side % step == 0 or side == n for side, step, n in zip(box, unit, shape, strict=True)
    )


def test_planes_are_not_cut_when_a_slab_fits():
    planes, rows = (1, 2000, 2000), (1, 4, 2000)
    box = cheapest_box(
        (500, 2000, 2000), [planes, rows], unit=(1, 1, 1), halo=(1, 1, 1), most_samples=1e8
    )
    assert box[1:] == planes[1:]


def test_verify_finds_one_wrong_sample_in_any_box(tmp_path):
    samples = np.zeros((3, 40, 200, 150), np.uint8)
    result, options = samples.copy(), {"axes": "CZYX", "resources": Resources(workers=4)}
    result[2, 20, 100, 149] = 9
    boxes = []
    verdict = verify_stack(
        samples, result, max_error=8, progress=lambda *a: boxes.append(a), **options
    )
    assert boxes[-1][2] > 1
    assert (verdict.samples, verdict.changed, verdict.moved_too_far.count) == (samples.size, 1, 1)
    assert verdict.not_leveled.first == {"c": 2, "z": 20, "y": 100, "x": 149}
    assert verify_stack(samples, result, slope=9, max_error=9, **options).passed


@pytest.mark.parametrize("connectivity", [1, 3])
def test_verify_by_boxes_counts_what_the_definition_does(connectivity):
    samples = noise((7, 9, 11))
    result = markers.gaussian(samples, 0.6)
    wrong = np.count_nonzero(plain_step(samples, result, connectivity, slope=30) != result)
    options = {"slope": 30, "connectivity": connectivity, "resources": Resources(chunks=(3, 4, 5))}
    assert verify_stack(samples, result, **options).not_leveled.count == wrong > 0


def test_verify_names_a_mismatch():
    samples = noise((4, 5, 6), "uint16")
    assert "3×5×6" in verify_stack(samples, samples[1:]).mismatch
    assert "uint8" in verify_stack(samples, samples.astype(np.uint8)).mismatch


def test_stopped_job_resumes_unless_its_input_changed(tmp_path):
    samples, target = noise((12, 20, 30)), tmp_path / "out.tif"
    source = write_tiff(tmp_path / "in.tif", samples)

    def run(progress):
        return simplify_stack(
            source, target, SIGMA, resources=Resources(chunks=10), progress=progress, overwrite=True
        )

    def stop_while_writing(stage, *_):
        if stage == "writing":
            raise Terminated

    for new, resumed in [(samples, True), (noise(samples.shape, seed=1), False)]:
        with pytest.raises(Terminated):
            run(stop_while_writing)
        if not resumed:
            write_tiff(source, new)
        assert run(silent).details["resumed"] == resumed
        assert_same(tifffile.imread(target), leveled(new))


def test_full_disk_is_refused_before_the_work(tmp_path, monkeypatch):
    samples = noise((12, 100, 100))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=samples.nbytes // 2))
    with pytest.raises(InputError, match="--scratch"):
        simplify_stack(samples, tmp_path / "out.tif", progress=lambda *_: pytest.fail("it began"))
    assert not list(tmp_path.iterdir())


def test_verify_counts_each_sample_once_across_its_pieces():
    reference = noise((5, 700, 900))
    result = reference.copy()
    result[:, 349:352] = result[:, :, 449:452] = 0
    verdict = verify_stack(reference, result, resources=Resources(workers=1))
    assert (verdict.samples, verdict.changed) == (result.size, (result != reference).sum())
    assert verdict.not_leveled.count == (plain_step(reference, result) != result).sum() > 0
