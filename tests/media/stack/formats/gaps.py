"""The check for every kind of file with missing voxels."""

import warnings

import numpy as np

import streamlev
from streamlev import Recipe, Resources, simplify_stack
from streamlev.arrays import whole
from streamlev.jobs.stack.masks import Gaps
from streamlev.media.stack import open_labelled


def found_missing(stack):
    return Gaps.of(stack).find(stack.read(), whole(stack.array.shape))


def assert_skips(source, missing, folder, **options):
    """Jobs and the array functions treat these voxels as they do those of a NumPy masked array."""
    stack = open_labelled(source, **options)
    assert np.array_equal(found_missing(stack), missing)
    masked, recipe = np.ma.masked_array(stack.read(), missing), Recipe(sigma=1)
    spacing = stack.relative_spacing(stack.spatial_axes)
    expected = streamlev.simplify(masked, recipe, axes=stack.axes, spacing=spacing)
    assert np.array_equal(expected[missing], masked.data[missing])
    simplify_stack(source, folder / "job.npy", recipe, resources=Resources(chunks=5), **options)
    assert np.array_equal(np.load(folder / "job.npy"), expected)
    assert streamlev.verify(source, folder / "job.npy", recipe, **options)
    with warnings.catch_warnings(action="ignore"):
        lazy = streamlev.denoise(streamlev.open_stack(source, **options))
        streamlev.save_stack(lazy, folder / "saved.npy")
        loaded = streamlev.denoise(streamlev.open_stack(source, **options).compute())
    assert np.array_equal(loaded.values, lazy.values)
    assert np.array_equal(np.load(folder / "saved.npy"), lazy.values)
    assert np.array_equal(lazy.values[missing], masked.data[missing])
    assert streamlev.verify(source, folder / "saved.npy", **options)
    return stack
