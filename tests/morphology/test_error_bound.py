from fractions import Fraction

import numpy as np
import pytest

from streamlev.morphology.error_bound import clip_error, exceeds_error
from tests.support.leveling_cases import DTYPES, random_samples


def distance(first, second):
    if np.isinf(first) or np.isinf(second):
        return 0 if first == second else np.inf
    return abs(Fraction(first.item()) - Fraction(second.item()))


@pytest.mark.parametrize("max_error", [0, 0.25, 1, 2.5, 200, 70_000, 2**33])
@pytest.mark.parametrize("dtype", DTYPES)
def test_the_bound_holds_in_exact_arithmetic_and_is_tight(dtype, max_error):
    for seed, size in enumerate([7, 64, 70, 131]):
        reference, marker = random_samples(np.random.default_rng(seed), (2, size), dtype)
        too_far = [distance(f, m) > max_error for f, m in zip(reference, marker, strict=True)]
        assert exceeds_error(reference, marker, max_error).tolist() == too_far, seed
        clipped = clip_error(reference, marker.copy(), max_error)
        assert (clipped != marker).tolist() == too_far, seed
        assert max(map(distance, reference, clipped)) <= max_error, seed
