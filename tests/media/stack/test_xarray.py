"""xarray's names, coordinates and packing are followed, and xarray opens what is written."""

import numpy as np
import pytest
import xarray
import zarr

from streamlev import Recipe, simplify_stack
from streamlev.media.stack import open_labelled, write_stack
from streamlev.media.stack.model import Extra
from tests.support.stack_makers import noise
from tests.support.stack_readers import assert_same

SAMPLES = noise((5, 8, 9), "uint16")
MICRONS = {"units": "um"}


def density():
    values = np.round(100 + noise((5, 8, 9), "float64") / 10, 2)
    values[2, 3:5, 4] = np.nan
    coordinates = {
        "z": ("z", 10 - 2.0 * np.arange(5), MICRONS),
        "y": ("y", 0.5 * np.arange(8), MICRONS),
        "x": ("x", 3 + 0.1 * np.arange(9), MICRONS),
        "run": 7,
    }
    return xarray.DataArray(values, coordinates, list("zyx"), "density", {"note": "mine"})


@pytest.mark.parametrize(
    ("names", "axes"),
    [
        ("frames rows cols", "TYX"),
        ("Time_s y_um x_um", "TYX"),
        ("channels u v", "CYX"),
        ("member lat lon", "AYX"),
        ("tile height width", "PYX"),
        ("level latitude longitude", "ZYX"),
        ("dim_0 dim_1 dim_2", "ZYX"),
    ],
)
def test_names_of_dimensions(tmp_path, names, axes):
    array = xarray.DataArray(SAMPLES, dims=names.split(), name="movie")
    array.to_zarr(tmp_path / "a.zarr", consolidated=False)
    assert open_labelled(array).axes == open_labelled(tmp_path / "a.zarr").axes == axes


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"dtype": "int16", "scale_factor": 0.01, "add_offset": 100.0, "_FillValue": -9999},
        {"dtype": "uint16", "scale_factor": 0.01, "_FillValue": 0},
        {"dtype": "float32", "_FillValue": -1.5},
        {},
    ],
)
def test_a_dataset_comes_out_as_a_dataset(tmp_path, zarr_format, encoding):
    source, target = tmp_path / "a.zarr", tmp_path / "b.zarr"
    options = {"zarr_format": zarr_format, "consolidated": False}
    density().to_zarr(source, encoding={"density": encoding}, **options)
    stack = open_labelled(source)
    assert stack.no_data == encoding.get("_FillValue")
    assert stack.spacing == {"Z": 2, "Y": 0.5, "X": 0.1}
    assert not write_stack(stack, target)
    with xarray.open_zarr(source, **options) as before, xarray.open_zarr(target) as after:
        del after.attrs["streamlev"], after["density"].attrs["streamlev"]
        xarray.testing.assert_identical(after, before)


def test_zeros_are_not_missing_to_xarray_or_to_streamlev(tmp_path):
    group = zarr.create_group(tmp_path / "a.zarr", zarr_format=2)
    group.create_array("a", data=SAMPLES % 3, attributes={"_ARRAY_DIMENSIONS": list("zyx")})
    stack = open_labelled(tmp_path / "a.zarr")
    assert stack.no_data is None
    write_stack(stack, tmp_path / "b.zarr")
    assert_same(xarray.open_zarr(tmp_path / "b.zarr")["a"].values, SAMPLES % 3)


@pytest.mark.parametrize("kind", ["NumPy", "Dask", "stored", "dataset"])
def test_an_xarray_is_a_source(tmp_path, kind):
    source = array = density()
    if kind == "stored":
        array.to_zarr(tmp_path / "a.zarr", consolidated=False)
        source = xarray.open_zarr(tmp_path / "a.zarr", consolidated=False, chunks=None)["density"]
    source = {"Dask": array.chunk(z=2), "dataset": array.to_dataset()}.get(kind, source)
    stack = open_labelled(source)
    assert (stack.axes, stack.units["Z"]) == ("ZYX", "micrometer")
    assert stack.extras[Extra.ORIGIN] == {"Z": 10, "Y": 0, "X": 3}
    simplify_stack(source, tmp_path / "b.zarr", Recipe(max_error=0))
    result = xarray.open_zarr(tmp_path / "b.zarr")["density"]
    xarray.testing.assert_equal(result, array)


def test_dates_channels_and_uneven_steps(tmp_path):
    dates = np.datetime64("2024-01-05") + np.arange(3) * np.timedelta64(90, "s")
    coordinates = {"time": dates, "band": ["red", "nir"], "y": [0, 1, 5, 6], "x": [0, 1]}
    array = xarray.DataArray(noise((3, 2, 4, 2)), coordinates)
    stack = open_labelled(array, spacing="X=3mm")
    assert (stack.spacing, stack.channel_names) == ({"T": 90, "X": 3}, ("red", "nir"))
    assert "y is not evenly spaced" in stack.warnings[0]
    assert "xarray coordinates" in write_stack(stack, tmp_path / "b.tif")[0]
    write_stack(stack, tmp_path / "b.zarr")
    result = xarray.open_zarr(tmp_path / "b.zarr")["image"]
    xarray.testing.assert_equal(result, array.assign_coords(x=[0, 3]))
