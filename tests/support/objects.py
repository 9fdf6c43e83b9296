"""Known objects, to add to a result or take from it."""

import numpy as np


def spot(shape, centre, sigma):
    """Of height 1. `sigma` is one number, or one for each axis."""
    sigmas = np.broadcast_to(sigma, len(shape))
    offsets = zip(np.indices(shape, sparse=True), centre, sigmas, strict=True)
    return np.exp(-0.5 * sum(((index - at) / width) ** 2 for index, at, width in offsets))


def is_found(audit, centre, sign, within=3):
    return any(
        np.sign(each.score) == sign and np.abs(np.subtract(each.position, centre)).max() <= within
        for each in audit.findings
    )
