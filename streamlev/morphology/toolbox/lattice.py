"""New levelings from a family of levelings of one reference. Meyer and Maragos 2000, 2.3.1."""

from collections.abc import Iterable
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from streamlev.arrays import Array
from streamlev.errors import InputError
from streamlev.morphology.support.filtering import reference_and_marker


def supremum(levelings: Iterable[ArrayLike]) -> Array:
    """The brightest at each sample, which is a leveling of the same reference.

    Args:
        levelings: One or more levelings of the same reference.

    Returns:
        Their maximum, with the dtype of the first.

    >>> supremum([np.uint8([1, 5]), np.uint8([3, 3])]).tolist()
    [3, 5]
    """
    return np.array(reduce(np.maximum, _family(levelings)))


def infimum(levelings: Iterable[ArrayLike]) -> Array:
    """The darkest at each sample, which is a leveling of the same reference.

    Args:
        levelings: One or more levelings of the same reference.

    Returns:
        Their minimum, with the dtype of the first.

    >>> infimum([np.uint8([1, 5]), np.uint8([3, 3])]).tolist()
    [1, 3]
    """
    return np.array(reduce(np.minimum, _family(levelings)))


def centre(reference: ArrayLike, levelings: Iterable[ArrayLike]) -> Array:
    """The morphological centre: it moves a sample only as far as all the levelings agree to.

    Args:
        reference: The image that was leveled.
        levelings: One or more levelings of the same reference.

    Returns:
        The reference, clipped between their infimum and supremum.

    >>> centre(np.uint8([0, 4, 9]), [np.uint8([2, 2, 2]), np.uint8([5, 5, 5])]).tolist()
    [2, 4, 5]
    """
    family = _family(levelings)
    f, _ = reference_and_marker(reference, family[0], "a leveling")
    return f.clip(infimum(family), supremum(family))


def _family(levelings: Iterable[ArrayLike]) -> list[Array]:
    given = list(levelings)
    if not given:
        raise InputError("the family holds no levelings; give at least one")
    return [reference_and_marker(given[0], member, "a leveling")[1] for member in given]
