"""What an audit returns, and how voxels over the threshold are joined into findings."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from streamlev.arrays import Array, Box, Shape
from streamlev.denoising.audit.scores import Scored, Scorer
from streamlev.grid import Grid

_LEAST_CELL, _MOST_CELLS = 4, 1 << 19
_FULL_WIDTH = 2.355
"""Of a Gaussian at half its height, in sigmas."""


@dataclass(frozen=True)
class Finding:
    """A place where the result differs from the raw data by more than noise explains.

    Args:
        position: The index of its strongest voxel, along each axis of the raw data.
        size: About how many voxels it spans along each axis.
        score: In standard deviations. It is positive where the result is brighter than the data.
    """

    position: tuple[int, ...]
    size: tuple[int, ...]
    score: float


@dataclass(frozen=True)
class Audit:
    """What `audit` found, and what it could have found. True if there is no finding.

    Args:
        findings: Strongest first.
        threshold: The least score of a finding.
        axes: What each index of a position is, such as `"CZYX"`.
        channels: For each: the deviation of its `noise`; the `gain` and `offset` that were applied
            to the result; and its `limits`, the `height` of the faintest spot of each `sigma` that
            would have been found.
        spikes: How many spikes the result removed. They are not findings.
        striped: From how many voxels it removed stripes, likewise.
        warnings: What was guessed, or left out.
        scores: The score of each voxel: a float32 Dask array, which is computed when it is read.
    """

    findings: tuple[Finding, ...]
    threshold: float
    axes: str
    channels: tuple[dict[str, Any], ...]
    spikes: int
    striped: int
    warnings: tuple[str, ...]
    scores: Any = field(repr=False, compare=False)

    def __bool__(self) -> bool:
        return not self.findings

    def as_dict(self) -> dict[str, Any]:
        """All but the scores, for JSON."""
        figures = {name: value for name, value in vars(self).items() if name != "scores"}
        return figures | {"passed": bool(self), "findings": list(map(asdict, self.findings))}


class Cells:
    """Tasks report one row for each cell and sign, and cells that touch make one finding.

    Cells follow from the shape alone. They grow with the stack, which bounds the driver's memory.
    """

    def __init__(self, scorer: Scorer) -> None:
        self._scorer, side = scorer, _LEAST_CELL
        while True:
            self._grid = Grid(scorer.shape, scorer.on_axes((side,) * 3, 1))
            if len(self._grid) <= _MOST_CELLS or side >= max(scorer.size):
                break
            side *= 2
        ndim = len(scorer.shape)
        places = [(name, np.int64, (ndim,)) for name in ("peak", "low", "high")]
        self._row = np.dtype([("cell", np.int64), ("score", "f4"), ("taper", "u1"), *places])

    def rows(self, scored: Scored, box: Box) -> list[Array]:
        """Those of the volume in `box`, a slice at a time."""
        order, threshold, found = list(self._scorer.order), self._scorer.threshold, []
        for z, plane in enumerate(scored.scores):
            if (at := np.nonzero(np.abs(plane) >= threshold))[0].size:
                rows = np.empty(len(at[0]), self._row)
                voxels = np.tile([side.start for side in box], (len(rows), 1))
                voxels[:, order] += np.transpose([np.full(len(rows), z), *at])[:, -len(order) :]
                rows["score"], rows["taper"] = plane[at], scored.tapers[z][at]
                rows["peak"] = rows["low"] = rows["high"] = voxels
                cells = np.ravel_multi_index((voxels // self._grid.chunks).T, self._grid.counts)
                rows["cell"] = 2 * cells + (rows["score"] > 0)
                found.append(_merged(rows, rows["cell"]))
        return self.merged(found)

    def merged(self, parts: Sequence[Array]) -> list[Array]:
        """The same rows in at most one array, which has each cell once."""
        rows = np.concatenate([np.empty(0, self._row), *parts])
        return [_merged(rows, rows["cell"])] if len(rows) else []

    def findings(self, parts: Sequence[Array]) -> tuple[Finding, ...]:
        if not parts:
            return ()
        [rows] = self.merged(parts)
        regions = _merged(rows, self._regions(rows["cell"]))
        return tuple(map(self._finding, regions[_strongest_first(regions)]))

    def _regions(self, cells: Array) -> Array:
        """A label for each of the sorted `cells`, which those of one sign that touch share."""
        counts, labels = self._grid.counts, np.arange(len(cells))
        places = np.transpose(np.unravel_index(cells // 2, counts))
        steps = [range(-n, n + 1) for n in self._scorer.on_axes((1, 1, 1), 0)]
        for step in (each for each in itertools.product(*steps) if each > (0,) * len(each)):
            wanted = 2 * np.ravel_multi_index((places + step).T, counts, mode="clip") + cells % 2
            other = np.searchsorted(cells, wanted).clip(max=len(cells) - 1)
            pairs = labels[is_there := cells[other] == wanted], labels[other[is_there]]
            graph = sparse.coo_array((np.ones(len(pairs[0]), bool), pairs), (len(cells),) * 2)
            labels = sparse.csgraph.connected_components(graph, directed=False)[1][labels]
        return labels

    def _finding(self, region: Any) -> Finding:
        widths = self._scorer.tapers[region["taper"]].widths
        window: Shape = self._scorer.on_axes(tuple(math.ceil(_FULL_WIDTH * w) for w in widths), 1)
        size = np.maximum(region["high"] - region["low"] + 1, window).clip(1, self._scorer.shape)
        score = round(float(region["score"]), 2)
        return Finding(tuple(region["peak"].tolist()), tuple(size.tolist()), score)


def _strongest_first(rows: Array, *groups: Array) -> Array:
    """Ties go by position, so that chunks do not matter."""
    return np.lexsort([*rows["peak"].T[::-1], -np.abs(rows["score"]), *groups])


def _merged(rows: Array, groups: Array) -> Array:
    """The strongest row of each group, with the bounds of them all."""
    order = _strongest_first(rows, groups)
    starts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    merged = rows[order[starts]]
    merged["low"] = np.minimum.reduceat(rows["low"][order], starts)
    merged["high"] = np.maximum.reduceat(rows["high"][order], starts)
    return merged
