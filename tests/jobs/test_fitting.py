import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from streamlev import InputError, Recipe, markers, simplify_stack
from streamlev.grid import Grid, grow, within
from streamlev.jobs.fitting import whole_marker
from streamlev.settings.catalog import ELEMENTS, MARKERS
from tests.support.jobs import marker_for
from tests.support.toolbox_cases import noise

LOCAL = [
    {"sigma": (0.6, 2, 1)},
    {"sigma": (9, 0, 1)},
    {"marker": "median", "radius": (1, 2, 1)},
    {"marker": "lowered"},
    {"marker": "raised"},
    *(
        {"marker": name, "radius": (1, 2, 2), "element": element}
        for name in ("opening", "closing", "alternating")
        for element in ELEMENTS
    ),
]
every_local_marker = pytest.mark.parametrize("fields", LOCAL, ids=str)


def build(fields, ndim=3, axes=(0, 1, 2), **options):
    return marker_for(Recipe(**fields), ndim, axes, **options)


@every_local_marker
@pytest.mark.parametrize("dtype", ["uint8", "float32"])
def test_a_block_with_its_halo_gives_the_bits_of_the_whole(fields, dtype):
    rng = np.random.default_rng(0)
    array = noise(rng, (12, 36, 40), dtype)
    if dtype == "float32":
        array[rng.random(array.shape) < 0.4] *= 0  # Zeros of both signs.
        array[3, 5, 7] = np.inf
    marker = pickle.loads(pickle.dumps(build(fields)))
    whole = marker.of_array(array)
    for box in Grid(array.shape, (7, 13, 19)).boxes():
        block = grow(box, marker.reach, array.shape)
        assert marker.of_array(array[block])[within(box, block)].tobytes() == whole[box].tobytes()


@every_local_marker
@pytest.mark.parametrize("dtype", ["bool", "uint8", "float32"])
def test_working_bytes_bound_what_is_allocated(fields, dtype):
    array = noise(np.random.default_rng(1), (24, 64, 256), dtype)[:, :, ::2]
    if dtype == "float32":
        array[0, 0, 0] = np.inf
    marker = build(fields)
    marker.of_array(array[:4, :20, :20])
    tracemalloc.start()
    try:
        marker.of_array(array)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert array.nbytes <= peak <= marker.working_bytes(array.dtype, array.shape) * array.size


def test_one_size_counts_voxels_of_the_finest_axis():
    where = {"ndim": 4, "axes": (0, 2, 3), "spacing": (2, 0.5, 0.5)}
    assert build({"sigma": 2}, **where).reach == (2, 0, 8, 8)
    assert build({"sigma": (2, 2, 2)}, **where).reach == (8, 0, 8, 8)
    assert build({"marker": "median", "radius": 3}, **where).reach == (1, 0, 3, 3)


def test_height_follows_the_bit_depth_and_stays_within_it():
    marker = build({"marker": "raised", "height": 3}, depth=10)
    assert marker.of_array(np.uint16([[[0, 1020]]])).tolist() == [[[12, 1023]]]


def test_every_name_is_a_public_marker():
    assert sorted(MARKERS) == markers.__all__


@pytest.mark.parametrize(
    ("name", "field"), [("area", "size"), ("volume", "size"), ("dynamics", "height")]
)
def test_markers_without_a_reach_need_the_whole_array(name, field, tmp_path):
    recipe = Recipe(marker=name, connectivity=2, **{field: 90}).for_stack()
    with pytest.raises(InputError, match="needs the whole array"):
        simplify_stack(np.zeros((9, 9), np.uint8), tmp_path / "out.npy", recipe)
    array = noise(np.random.default_rng(2), (20, 20), "uint8")
    expected = getattr(markers, name)(array, 90, connectivity=2)
    assert_array_equal(whole_marker(array, recipe, (0, 1)), expected)


@pytest.mark.parametrize("name", ["motion", "temporal"])
def test_video_markers_say_so(name, tmp_path):
    with pytest.raises(InputError, match="for video"):
        simplify_stack(np.zeros((9, 9, 9), np.uint8), tmp_path / "out.npy", Recipe(marker=name))


def test_sizes_and_spacing_follow_the_order_of_the_axes_given():
    f = noise(np.random.default_rng(0), (9, 4, 12), "uint8")
    expected = markers.gaussian(f, (1, 0, 3))
    assert_array_equal(whole_marker(f, Recipe(sigma=(3, 1)).for_stack(), (2, 0)), expected)
    assert_array_equal(whole_marker(f, Recipe(sigma=3).for_stack(), (2, 0), (1, 3)), expected)
