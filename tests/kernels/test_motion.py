"""Each kernel equals its plain twin, on all that the marker hands to it."""

import numpy as np
import pytest

from streamlev.denoising.video import averaging, matches, motion
from streamlev.kernels.motion.blend import BRIGHTNESSES, Limits, Scale, new_band
from streamlev.kernels.motion.search import PHASES
from tests.support import plain_motion as plain
from tests.support.footage import filmed, scene

KERNELS = ("add_border", "halve", "match", "straighten", "refine", "measure", "blend")


@pytest.fixture
def checked(monkeypatch):
    """Runs the twin beside each kernel, and gathers the names of those that ran."""
    ran = set()

    def beside_twin(name, kernel):
        def both(*arguments):
            copies = [a.copy() if isinstance(a, np.ndarray) else a for a in arguments]
            getattr(plain, name)(*copies)
            kernel(*arguments)
            np.testing.assert_equal(arguments, tuple(copies), err_msg=name)
            ran.add(name)

        return both

    for name in KERNELS:
        monkeypatch.setattr(matches, name, beside_twin(name, getattr(matches, name)))
    return ran


@pytest.mark.parametrize("depth", [8, 10, 16])
@pytest.mark.parametrize(("radius", "shape"), [(3, (49, 59)), (2, (97, 112))])
def test_moving_footage(checked, depth, radius, shape):
    # Strong contrast clips, so interpolation overshoots both ends of the range.
    luma = filmed(4 * scene(6, shape, (1.3, -3.6)) - 384, depth=depth)
    planes = [luma, luma[:, ::2, ::2].copy()]
    averaging.motion_planes(
        planes, range(2, 3), depth=depth, radius=radius, strength=2, search=True
    )
    assert checked == set(KERNELS)


@pytest.mark.parametrize("radius", [1, 3])
@pytest.mark.parametrize("shape", [(1, 9), (9, 1), (2, 2), (12, 16), (13, 17), (23, 24), (32, 11)])
def test_sizes_around_a_tile(checked, shape, radius):
    motion.motion(filmed(np.full((3, *shape), 100)), radius)
    assert "measure" in checked


def test_a_large_frame_is_searched_at_half_its_size(checked, monkeypatch):
    monkeypatch.setattr(averaging, "_LARGE_FRAME", 1000)
    motion.motion(filmed(scene(3, (65, 83), (2.6, -7.2))), 1)
    assert checked == set(KERNELS)


@pytest.mark.parametrize("radius", [7, 8, 31, 32])
def test_the_weights_of_many_close_matches_do_not_overflow(checked, radius):
    frames = filmed(scene(2 * radius + 1, (12, 12)), 1)
    settings = {"depth": 8, "radius": radius, "strength": 20, "search": False}
    averaging.motion_planes([frames], range(radius, radius + 1), **settings)
    assert "blend" in checked


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("misfit", [0.01, 0.7, 1])
def test_wild_vectors_and_extreme_samples_stay_in_bounds(checked, dtype, misfit):
    rng, peak = np.random.default_rng(0), np.iinfo(dtype).max
    frames = rng.choice(np.array([0, peak], dtype), (3, 68, 78))
    others, field = np.array([0, 2]), np.zeros((2, 2, 3, 2), np.int32)
    matches.match(frames, 1, others, 12, rng.integers(-99, 99, (2, 1, 2, 2), np.int32), field)
    matches.straighten(frames, 1, others, 12, field * 5, field)
    matches.refine(frames, 1, others, 12, 1, field * 5)
    field = rng.integers(-60 * PHASES, 60 * PHASES, field.shape, np.int32)
    tiles, found = np.array([(0, 0), (1, 2)]), np.zeros((6, 2), np.float32)
    matches.measure(frames, 1, others, 12, field, tiles, found)
    marker, shares = np.zeros((20, 30), dtype), rng.integers(0, 65, (16, 16), np.int16)
    limits = (misfit * peak * rng.uniform(0.9, 1, BRIGHTNESSES)) ** 2
    by_frequency = limits[:, None, None] * rng.uniform(0.1, 1, (4, 4))
    scale = Scale.of(Limits(limits / 9, limits, by_frequency, limits), np.array([1, 0.9]))
    left = np.zeros((2, 3), np.float32)
    settings = scale, 13, shares, 8 * frames.itemsize, new_band(frames)
    matches.blend(frames, 1, others, 12, field, *settings, marker, left)
    assert misfit < 1 or not np.array_equal(marker, frames[1, 24:-24, 24:-24])
