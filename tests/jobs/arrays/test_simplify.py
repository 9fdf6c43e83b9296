"""`denoise` and `simplify` on each kind of array."""

import json
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from streamlev import InputError, Recipe, denoise, measure_noise, simplify, simplify_stack, verify
from streamlev.jobs.arrays import results


def by_the_job(array, folder, recipe=None, **options):
    recipe = recipe or Recipe(preset="denoise")
    simplify_stack(array, folder / "job.npy", recipe, overwrite=True, **options)
    return np.load(folder / "job.npy")


@pytest.mark.parametrize(
    ("wrap", "kind"),
    [
        (np.asarray, np.ndarray),
        (lambda a: da.from_array(a, (1, 7, 25, 70)), da.Array),
        (lambda a: zarr.create_array({}, data=a, chunks=(1, 8, 32, 32)), da.Array),
        (xr.DataArray, xr.DataArray),
    ],
)
def test_the_kind_that_goes_in_comes_out_with_the_samples_of_the_job(noisy, tmp_path, wrap, kind):
    clean = denoise(wrap(noisy), axes="czyx")
    assert type(clean) is kind
    assert_array_equal(np.asarray(clean), by_the_job(noisy, tmp_path, axes="CZYX"), strict=True)
    assert (np.asarray(clean) != noisy).mean() > 0.8
    assert verify(wrap(noisy), clean, axes="CZYX")


def test_an_array_in_memory_is_shared_among_threads(noisy, tmp_path, monkeypatch):
    monkeypatch.setattr(results, "_chunks", lambda job: (1, 11, 25, 70))
    assert_array_equal(denoise(noisy, axes="CZYX"), by_the_job(noisy, tmp_path, axes="CZYX"))


@pytest.mark.parametrize("is_lazy", [False, True])
def test_an_xarray_keeps_its_labels_and_gains_its_recipe_and_noise(noisy, tmp_path, is_lazy):
    coordinates = {"C": ["a", "b"], "Z": np.arange(20) * 2.0, "well": "B3"}
    image = xr.DataArray(noisy, coordinates, ("C", "Z", "y", "X"), "cells", {"lens": "60x"})
    image = image.chunk({"y": 17}) if is_lazy else image
    clean = denoise(image, strength=0.8)
    assert bool(clean.chunks) == is_lazy
    assert (clean.name, clean.dims, clean.attrs["lens"]) == ("cells", image.dims, "60x")
    assert clean.coords.identical(image.coords)
    assert image.attrs == {"lens": "60x"}
    assert json.loads(clean.attrs["streamlev_recipe"])["strength"] == 0.8
    recipe = Recipe(preset="denoise", strength=0.8)
    assert_array_equal(clean, by_the_job(noisy, tmp_path, recipe, axes="CZYX"))
    assert_array_equal(denoise(image, strength=0.8, noise=clean.attrs["streamlev_noise"]), clean)
    clean.astype("i4").to_netcdf(tmp_path / "clean.nc", engine="scipy")
    assert xr.load_dataarray(tmp_path / "clean.nc").attrs == clean.attrs


def test_time_is_filtered_only_on_request(noisy, tmp_path):
    movie = xr.DataArray(noisy[0], dims=("time", "y", "x"))
    for across_time in (False, True):
        expected = by_the_job(noisy[0], tmp_path, axes="TYX", across_time=across_time)
        assert_array_equal(clean := denoise(movie, across_time=across_time), expected)
        assert verify(noisy[0], clean)
    assert_array_equal(clean, denoise(noisy[0]))


@pytest.mark.parametrize("part", [np.s_[:, 4:7], np.s_[:, 9], np.s_[:, :, :30]])
def test_noise_from_one_image_serves_another_of_any_depth(noisy, part):
    noise, axes = measure_noise(noisy, axes="CZYX"), "CZYX" if noisy[part].ndim == 4 else "CYX"
    assert noise.deviations == pytest.approx(list(noisy.mean(axis=(1, 2, 3)) ** 0.5), rel=0.15)
    clean = denoise(noisy[part], axes=axes, noise=noise)
    assert (clean != denoise(noisy[part], axes=axes)).any()
    lazy = denoise(da.from_array(noisy[part]), axes=axes, noise=noise.to_json())
    assert_array_equal(lazy[..., 5:9, 60:], clean[..., 5:9, 60:])


@pytest.mark.parametrize("wrap", [lambda a: a, lambda a: da.from_array(a, 9, asarray=False)])
def test_a_mask_stays_and_so_do_the_voxels_under_it(noisy, tmp_path, wrap):
    masked = np.ma.masked_array(noisy[0], np.random.default_rng(0).random(noisy[0].shape) < 0.001)
    [clean] = da.compute(denoise(wrap(masked)))
    assert_array_equal(clean.mask, masked.mask)
    assert_array_equal(clean.data, by_the_job(masked, tmp_path))


def test_simplify_respects_an_xarrays_dims_and_coordinates(noisy, tmp_path):
    planes = xr.DataArray(noisy[:, 9], dims=("c", "y", "x"))
    volume = xr.DataArray(noisy[0], {"z": np.arange(20) * 3, "y": range(60), "x": range(70)})
    for image in (planes, volume, planes.chunk(9)):
        flat = simplify(image)
        assert type(flat) is np.ndarray
        assert_array_equal(flat, by_the_job(image, tmp_path, Recipe()))
        assert (flat != simplify(image.values)).any()
    assert_array_equal(simplify(planes, axes=(0, 1, 2)), simplify(planes.values))
    assert_array_equal(simplify(planes.values, axes="CYX"), simplify(planes))


def test_simplify_still_levels_all_of_an_xarray_without_space_or_with_a_video_marker(noisy):
    trace = xr.DataArray(noisy[0, :, 0, 0], dims="time")
    assert_array_equal(simplify(trace), simplify(trace.values))
    movie, recipe = xr.DataArray(noisy[0], dims=("t", "y", "x")), Recipe(marker="temporal")
    assert_array_equal(simplify(movie, recipe), simplify(movie.values, recipe))


def test_simplify_warns_before_it_loads_what_will_not_fit():
    def fail(block):
        raise AssertionError("it was read")

    huge = da.zeros((10**5,) * 3, dtype="u2", chunks=10**4).map_blocks(fail, meta=np.uint16([]))
    with pytest.raises(UserWarning, match=r"loads the whole array.*lazy=True"):
        simplify(huge)


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (np.zeros((2, 3, 9, 9)), {}, 'does not say what its axes .* axes="CZYX"'),
        (np.zeros((9, 9)), {"axes": "ZYX"}, "has 2 axes"),
        (np.zeros((9, 9)), {"axes": (0, 1)}, "axes must be letters"),
        (xr.DataArray(np.zeros((9, 9)), dims=("t", "c")), {}, "none of its axes TC"),
        (np.zeros((9, 9)), {"across_time": True}, "has no time"),
        ([[1, 2]], {}, "cannot take a list"),
        (SimpleNamespace(shape=(9, 9)), {}, "not SimpleNamespace"),
        ("scan.czi", {}, "open_stack"),
        (xr.Dataset(), {}, "one of its variables"),
        (np.zeros((9, 9), complex), {}, "complex"),
        (np.zeros((9, 9)), {"strength": -1}, "strength"),
        (np.zeros((9, 9)), {"noise": 3.5}, "what measure_noise returns"),
        (np.zeros((9, 9)), {"noise": '{"version": 2}'}, "what measure_noise returns"),
    ],
)
def test_bad_input_is_named(array, options, message):
    with pytest.raises(InputError, match=message):
        denoise(array, **options)


def test_noise_of_other_channels_is_refused(noisy):
    with pytest.raises(InputError, match="measured on 1 channel"):
        denoise(noisy, axes="CZYX", noise=measure_noise(noisy[0]))


def test_a_guess_and_an_idle_result_are_warnings(noisy):
    with pytest.warns(UserWarning, match='colour image, give axes="YXS"'):
        denoise(np.moveaxis(noisy[0, :3], 0, -1))
    with pytest.warns(UserWarning, match="found no noise") as warned:
        denoise(np.zeros((20, 20)))
    assert warned[0].filename == __file__
