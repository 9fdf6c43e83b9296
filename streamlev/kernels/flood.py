"""Finishing a leveling with a priority queue: slower than sweeps, but O(n log n) on any input."""

import heapq

from streamlev.arrays import Array
from streamlev.kernels.jit import kernel


@kernel
def flood(reference: Array, g: Array, slopes: Array, neighbours: Array, lowering: bool) -> None:
    """Settle the samples above the reference (`lowering`), or those below it, in place.

    After one simultaneous step the two sets no longer affect each other. Values spread from the
    lowest sample first, or the highest, so the first value that reaches a sample is its last.
    `neighbours` has one (dz, dy, dx) a row. `slopes` has one for each plane, and is int64 for
    integers, so that sums cannot wrap.
    """
    planes, rows, width = g.shape
    targets, values = reference.reshape(-1), g.reshape(-1)
    sign = 1.0 if lowering else -1.0
    queue = [(0.0, 0) for _ in range(0)]
    # The first pass over all samples only queues those that could move a neighbour.
    scanned = 0
    while scanned < values.size or queue:
        scanning = scanned < values.size
        index = scanned if scanning else heapq.heappop(queue)[1]
        scanned += scanning
        row, x = divmod(index, width)
        z, y = divmod(row, rows)
        for n in range(len(neighbours)):
            dz, dy, dx = neighbours[n, 0], neighbours[n, 1], neighbours[n, 2]
            if not (0 <= z + dz < planes and 0 <= y + dy < rows and 0 <= x + dx < width):
                continue
            other = index + (dz * rows + dy) * width + dx
            offer = values[index] + slopes[z + dz] if lowering else values[index] - slopes[z + dz]
            reaches_target = offer <= targets[other] if lowering else offer >= targets[other]
            # Adding zero turns -0.0 into 0.0, as the vector kernel does.
            new = targets[other] if reaches_target else offer + 0.0
            if sign * new >= sign * values[other]:
                continue
            if scanning:
                heapq.heappush(queue, (sign * values[index], index))
                break
            values[other] = new
            heapq.heappush(queue, (sign * new, other))
