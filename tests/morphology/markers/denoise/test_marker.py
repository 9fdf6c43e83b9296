import numpy as np
import pytest

from streamlev.grid import grow, within
from streamlev.morphology.markers.denoise.marker import plan_denoised
from streamlev.morphology.markers.denoise.noise import measure_noise
from streamlev.morphology.markers.planned import MarkerContext


@pytest.mark.parametrize(
    "shape", [(700,), (420, 40), (30, 420), (3, 120, 110), (37, 50, 61), (60, 60, 2), (6, 5, 90)]
)
def test_any_box_with_its_halo_gives_the_bits_of_the_whole(shape):
    random = np.random.default_rng(0)
    data = (random.poisson(20, shape) + 30 * (random.random(shape) > 0.99)).astype(np.float32)
    noise = measure_noise(data, None)
    marker = plan_denoised(MarkerContext(data.ndim, None, shape=shape, noise=noise), 1)
    whole = marker(data)
    assert whole.std() < 0.8 * data.std()
    for _ in range(12):
        ends = (np.sort(random.choice(size + 1, 2, replace=False)).tolist() for size in shape)
        box = tuple(slice(*pair) for pair in ends)
        wider = grow(box, marker.reach, shape)
        np.testing.assert_array_equal(marker(data[wider], wider)[within(box, wider)], whole[box])
