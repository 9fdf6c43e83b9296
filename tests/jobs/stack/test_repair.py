"""Spikes, stripes and `--dtype` in whole jobs: chunks, kills, summaries, job files and `verify`."""

import json

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_array_equal

from streamlev import (
    InputError,
    Marker,
    Recipe,
    Resources,
    denoise,
    markers,
    open_stack,
    simplify,
    simplify_stack,
    verify,
)
from streamlev.cli import streamlev as command
from streamlev.errors import Terminated
from tests.support.noisy import balls

DENOISE, DESTRIPE = Recipe(preset="denoise"), Recipe(preset="denoise", destripe=True)


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def spiky(shape=(10, 72, 80)):
    """With spikes on a lattice, and their number."""
    image = 1000 + 300 * balls(shape) + np.random.default_rng(0).normal(0, 20, shape)
    image[..., ::13, ::8] += 3000
    return image.astype(np.uint16), image[..., ::13, ::8].size


def striped(shape):
    random, (y, x) = np.random.default_rng(1), np.indices(shape[-2:])
    rows, columns = random.normal(0, 25, (*shape[:-1], 1)), random.normal(0, 25, shape[-1])
    return (spiky(shape)[0] + rows + columns + 40 * np.sin(0.7 * y + x)).astype(np.uint16)


def run(*arguments):
    done = CliRunner().invoke(command, arguments, standalone_mode=False, catch_exceptions=False)
    return done.return_value, done.stdout


def test_spikes_are_counted_once_under_any_chunks_and_kills():
    source, count = spiky()
    np.save("in.npy", source)

    def stop(stage, done, *_):
        if (stage, done) == ("round 1", 5):
            raise Terminated

    resources = Resources(chunks=(10, 26, 24), workers=1)
    with pytest.raises(Terminated):
        simplify_stack("in.npy", "out.npy", DENOISE, resources=resources, progress=stop)
    summary = simplify_stack("in.npy", "out.npy", DENOISE, resources=resources)
    assert (summary.details["resumed"], summary.details["spikes"]) == (True, count)
    assert_array_equal(np.load("out.npy"), denoise(source))
    assert np.load("out.npy").max() < 1400


@pytest.mark.parametrize(("shape", "chunks"), [((40, 1500), (40, 190)), ((1500, 40), (215, 17))])
def test_stripes_go_alike_under_any_chunks(shape, chunks):
    source = striped(shape)
    summary = simplify_stack(source, "out.zarr", DESTRIPE, resources=Resources(chunks=chunks))
    assert all(summary.details["noise"][0]["stripes"].values())
    assert_array_equal(open_stack("out.zarr"), simplify(source, DESTRIPE))
    assert_array_equal(open_stack("out.zarr"), denoise(da.from_array(source), destripe=True))
    assert verify(source, "out.zarr", resources=Resources(chunks=chunks))


def test_each_channel_has_its_own_faults_and_missing_voxels_stay():
    source = np.ma.array(np.stack([spiky((64, 72))[0], striped((64, 72))], axis=-1))
    source[20:30, :9] = np.ma.masked
    resources = Resources(chunks=24)
    summary = simplify_stack(source, "out.zarr", DESTRIPE, axes="YXC", resources=resources)
    assert ["stripes" in each for each in summary.details["noise"]] == [False, True]
    result = open_stack("out.zarr").values
    assert_array_equal(result, denoise(source, axes="YXC", destripe=True).data)
    assert_array_equal(result[source.mask], source.data[source.mask])
    assert verify(source, "out.zarr", axes="YXC")


def test_the_summary_and_verify_tell_of_the_spikes():
    source, count = spiky()
    np.save("in.npy", source)
    text = run("stack", "in.npy", "out.tif", "--preset", "denoise")[1]
    assert "(fine); slope" in text
    assert text.endswith(f"; {count} spikes replaced\n")
    status, text = run("verify", "in.npy", "out.tif")
    assert (status, text.splitlines()[0].split()[-1]) == (0, str(count))
    assert run("verify", "in.npy", "out.tif", "--preset", "denoise", "--max-error", "500")[0] == 1
    assert run("verify", "in.npy", "out.tif", "--preset", "denoise", "--keep-spikes")[0] == 1
    summary = run("stack", "in.npy", "kept.tif", "--preset", "denoise", "--keep-spikes", "--json")
    assert json.loads(summary[1])["spikes"] == 0
    assert run("verify", "in.npy", "kept.tif")[0] == 0


def test_compare_does_not_take_spikes_for_lost_detail():
    np.save("in.npy", spiky()[0])
    [channel] = json.loads(run("compare", "in.npy", "--json")[1])["channels"]
    assert channel["verdict"] == "worth it"
    assert channel["removed"] == pytest.approx(20, rel=0.1)


def test_verify_excuses_spikes_and_nothing_else():
    source, _ = spiky()
    result = denoise(source)
    assert verify(source, result)
    assert verify(source, denoise(source, keep_spikes=True))
    assert not verify(source, result, Recipe(slope=40))
    for place, value in [((5, 13, 8), 9000), ((5, 13, 8), 0), ((5, 6, 4), 3000)]:
        wrong = result.copy()
        wrong[place] = value
        assert not verify(source, wrong)


def test_verify_must_know_of_destriping():
    source = xr.DataArray(striped((96, 96)), dims=("y", "x"))
    result = denoise(source, destripe=True)
    assert verify(source, result)
    assert verify(source.values, result.values, DESTRIPE)
    assert not verify(source.values, result.values)


def test_an_error_bound_holds_for_spikes_too():
    source, _ = spiky()
    result = simplify(source, Recipe(preset="denoise", max_error=30))
    assert np.abs(result - source.astype(int)).max() == 30
    with pytest.raises(InputError, match="--destripe cannot keep to --max-error"):
        simplify(source, Recipe(destripe=True, max_error=30))


def test_your_own_denoiser_gets_the_repaired_data():
    source, _ = spiky()
    blur = Marker(lambda block: markers.gaussian(block, 1), reach=4)
    simplify_stack(source, "out.npy", DENOISE, marker_from=blur, resources=Resources(chunks=40))
    assert_array_equal(np.load("out.npy"), denoise(source, marker_from=blur))
    assert np.load("out.npy").max() < 1400


@pytest.mark.parametrize("suffix", ["tif", "ome.tif", "zarr", "ome.zarr", "npy", "nii", "nrrd"])
@pytest.mark.parametrize("dtype", ["u1", "i4", "f8"])
def test_float32_is_written_and_verified(suffix, dtype):
    counts = np.random.default_rng(0).poisson(0.3, (8, 40, 40)).astype(dtype)
    tifffile.imwrite("in.ome.tif", counts, photometric="minisblack", metadata={"axes": "ZYX"})
    run("stack", "in.ome.tif", f"out.{suffix}", "--preset", "denoise", "--dtype", "float32")
    result = open_stack(f"out.{suffix}").values
    assert result.dtype == np.float32
    assert_array_equal(result, denoise(counts.astype(np.float32)))
    unrecorded = ("--preset", "denoise", "--dtype", "float32") * (suffix == "npy")
    assert run("verify", "in.ome.tif", f"out.{suffix}", *unrecorded)[0] == 0


def test_another_dtype_is_refused():
    with pytest.raises(InputError, match="float32"):
        denoise(np.zeros((9, 9)), dtype="uint8")


def test_a_job_file_takes_the_options(tmp_path):
    np.save("in.npy", source := striped((96, 96)))
    options = 'preset = "denoise"\ndestripe = true\nkeep_spikes = true\ndtype = "float32"'
    (tmp_path / "job.toml").write_text(
        f'version = 1\ninputs = "in.npy"\noutput = "out.npy"\n[recipe]\n{options}'
    )
    run("run", "job.toml")
    expected = denoise(source, destripe=True, keep_spikes=True, dtype="float32")
    assert_array_equal(np.load("out.npy"), expected)


@pytest.mark.parametrize(
    ("pages", "axes", "count"), [(200, None, 1), (200, "ZYX", 0), (60, None, 0)]
)
def test_a_long_run_of_unlabelled_pages_may_be_time(pages, axes, count):
    tifffile.imwrite("in.tif", np.zeros((pages, 8, 9), np.uint8), metadata=None)
    summary = simplify_stack("in.tif", "out.npy", axes=axes)
    assert sum("frames of a movie, give --axes TYX" in each for each in summary.warnings) == count
