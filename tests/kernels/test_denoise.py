"""The denoised marker's kernels against their plain twins, bit for bit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import fft

from streamlev.denoising.noise.blocks import dct_matrix
from streamlev.denoising.noise.model import NoiseModel
from streamlev.denoising.stack.design import Design, Geometry
from streamlev.denoising.stack.slab import SlabFilter
from streamlev.denoising.stack.volume import denoise_plane, denoise_volume
from streamlev.kernels.denoise import dct
from streamlev.kernels.denoise.cells import cell_power
from streamlev.kernels.denoise.transform import transform_lines
from tests.support import plain_denoise as plain

MODEL = NoiseModel(
    deviation=300,
    levels=(1000, 4000, 20000),
    variances=(4e4, 2e5, 1e5),
    plane_spectrum=tuple(map(tuple, np.outer(np.linspace(1.5, 0.5, 8), np.linspace(1.2, 0.8, 8)))),
    depth_spectrum=(1.2, 1.0, 0.8),
)


def scene(shape, seed):
    random = np.random.default_rng(seed)
    spots = 30000 * (random.random(shape) > 0.995)
    return np.linspace(500, 30000, shape[-1]) + spots + random.normal(0, 300, shape)


def test_the_transforms_are_the_orthonormal_dct():
    blocks = np.random.default_rng(0).normal(size=(8, 8, 5))
    coefficients = plain.transform(blocks)
    assert_allclose(coefficients.swapaxes(0, 1), fft.dctn(blocks, axes=(0, 1), norm="ortho"))
    assert_allclose(plain.transform(coefficients, dct.backward), blocks)
    for size in range(1, 9):
        assert_allclose(dct_matrix(size), fft.dct(np.eye(size), axis=0, norm="ortho"), atol=1e-7)


@pytest.mark.parametrize("size", [(1, 1), (3, 40), (8, 8), (9, 16), (33, 47), (20, 65)])
@pytest.mark.parametrize("depth", [1, 2, 3, 4, 8])
def test_a_slab_equals_the_twin(depth, size):
    design = Design.of(MODEL, Geometry.of(depth), 1)
    turn, top, left = np.random.default_rng([depth, *size]).integers(0, 64, 3).tolist()
    samples = ((scene((depth, *size), turn) - design.offset) / design.unit).astype(np.float32)
    planes, slab = plain.mix(design.forward, samples), SlabFilter(design, depth, size, (top, left))
    for _ in range(2):  # The second run finds what the first left in the buffers.
        slab.samples[...] = planes
        slab.run(turn)
        assert_array_equal(slab.samples, plain.filter_slab(planes, design, turn, top, left))


@pytest.mark.parametrize(("slices", "depth"), [(1, 1), (3, 1), (5, 2), (3, 3), (7, 4), (14, 8)])
def test_a_volume_equals_the_twin(slices, depth):
    design, corner = Design.of(MODEL, Geometry.of(depth), 1), (5, 2, 11)
    volume = scene((slices, 19, 26), slices).clip(0, 65535).astype(np.uint16)
    result = np.empty_like(volume)
    denoise_volume(volume, result, corner, design)
    assert_array_equal(result, plain.denoise_volume(volume, corner, design))


def test_scales_change_the_variance_cell_by_cell():
    design = Design.of(MODEL, Geometry(1, 0), 1)
    plane = (scene((30, 41), 0) / 300).astype(np.float32)
    scales = np.random.default_rng(0).choice(np.float32([0, 0.5, 3]), (3, 6))
    lattices = design.geometry.lattices(0, 0, 0)
    expected = plain.shrink(plane[None], lattices, design.curve, design.tables[0], scales)
    denoise_plane(plane, design, scales)
    assert_array_equal(plane, expected[0])


def test_the_power_of_cells_equals_its_twin():
    design = Design.of(MODEL, Geometry.of(4), 1)
    planes = (scene((4, 28, 48), 0) / 300).astype(np.float32)
    cells = np.zeros((3, 5), np.float32)
    cell_power(planes, 3, 5, design.curve, design.noise_weights, cells)
    assert_array_equal(cells, plain.cell_power(planes[:, 3:27, 5:45], design))


def test_the_transform_of_lines_adds_in_order():
    lines, matrix = np.random.default_rng(0).normal(size=(2, 6, 21)), dct_matrix(6)
    expected = sum(matrix[:, n, None] * lines[:, None, n] for n in range(6))
    transform_lines(matrix, lines, np.empty((6, 8)))
    assert_array_equal(lines, expected)
