"""`_Unsigned` and fill values, in HDF5 and zarr, against xarray's decoding of them."""

import h5py
import numpy as np
import pytest
import xarray
import zarr

from streamlev import Recipe, simplify_stack
from streamlev.media.stack import open_labelled, write_stack
from streamlev.media.stack.model import Extra, Scaling
from tests.media.stack.formats.gaps import assert_skips, found_missing
from tests.support.formats import assert_reads, samples

pytestmark = pytest.mark.filterwarnings("ignore:variable .* has multiple fill values")


@pytest.fixture(params=["in.nc", "in.zarr"])
def write(request, tmp_path):
    def write(stored, attributes):
        if (path := tmp_path / request.param).suffix == ".zarr":
            zarr.create_array(path, data=stored, attributes=attributes)
        else:
            with h5py.File(path, "w") as file:
                file.create_dataset("v", data=stored).attrs.update(attributes)
        return path

    return write


def decoded(stored, attributes):
    return xarray.decode_cf(xarray.Dataset({"v": (("y", "x"), stored, attributes)})).v.values


@pytest.mark.parametrize(
    ("stored", "unsigned", "fill", "meant"),
    [
        ("i1", "true", -1, "u1"),
        ("i2", "true", -2, "u2"),
        ("i4", "true", -1, "u4"),
        ("u1", "false", -1, "i1"),
        ("i2", "false", -1, "i2"),
    ],
)
def test_the_sign_is_that_of_the_attribute(write, stored, unsigned, fill, meant):
    array = np.arange(-21, 21).reshape(6, 7).astype(stored)
    attributes = {"_Unsigned": unsigned, "_FillValue": fill, "scale_factor": 0.5}
    stack = assert_reads(write(array, attributes), array.view(meant), "YX")
    assert stack.extras[Extra.SCALING] == Scaling(0.5)
    real = np.where(found_missing(stack), np.nan, stack.read() * 0.5)
    np.testing.assert_array_equal(real, decoded(array, attributes))
    assert stack.revision == 1 + (stored != meant)


@pytest.mark.parametrize(
    ("dtype", "attributes"),
    [
        ("f4", {"_FillValue": float("nan"), "missing_value": -999.0}),
        ("i2", {"_FillValue": -32768, "missing_value": [-999, 30000]}),
        ("u1", {"_FillValue": 255, "missing_value": 254}),
    ],
)
def test_every_fill_value_is_missing(write, tmp_path, dtype, attributes):
    array = samples((8, 9), dtype)
    for row, value in enumerate(np.hstack(list(attributes.values()))):
        array[2 * row, 3:5] = 0 if np.isnan(value) else value
    missing = np.isnan(decoded(array, attributes))
    stack = assert_skips(write(array, attributes), missing, tmp_path)
    write_stack(stack, tmp_path / "out.zarr")
    assert np.array_equal(found_missing(open_labelled(tmp_path / "out.zarr")), missing)


def test_the_fill_value_of_a_wide_integer_is_exact(write):
    fill = -(2**63) + 2
    stack = open_labelled(write(samples((6, 7), "i8"), {"_FillValue": fill}))
    assert (stack.no_data, stack.revision) == (fill, 1)


def test_an_xarray_that_is_not_decoded_has_the_sign_of_its_attribute():
    stored = samples((6, 7), "i1") - 60
    array = xarray.DataArray(stored, dims=("y", "x"), attrs={"_Unsigned": "true"})
    assert_reads(array, stored.view("u1"), "YX")


def test_no_sample_is_leveled_onto_a_fill_value(write, tmp_path):
    array = samples((30, 30), "u1")
    source = write(array, {"_FillValue": 62, "missing_value": [58, 200]})
    simplify_stack(source, tmp_path / "out.npy", Recipe(sigma=1))
    leveled = np.load(tmp_path / "out.npy")
    assert np.array_equal(np.isin(leveled, (58, 62)), np.isin(array, (58, 62)))
