"""A stack as a Dask array, and a Dask array as a stack."""

import itertools
import sys
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamlev.arrays import Array, Box, Shape
from streamlev.errors import InputError
from streamlev.grid import Grid
from streamlev.media.stack.model import UNLABELLED, Extra, Stack
from streamlev.media.stack.views import native

_PREFIX = "streamlev-"


def as_dask(stack: Stack, chunks: Shape, verb: str) -> Any:
    """A Dask array of the samples. The dashboard shows its tasks as `streamlev-<verb>`."""
    from dask.array.core import Array as DaskArray
    from dask.array.core import getter

    name, grid = f"{_PREFIX}{verb}-{uuid.uuid4().hex}", Grid(stack.array.shape, chunks)
    # Dask merges an index into plain `getter` tasks, so that one plane computes no more than that
    # plane. The tasks of `from_array` compute their whole chunk.
    graph: dict[Any, Any] = {
        (name, *position): (getter, _stack_key(name), grid.box_at(position))
        for position in itertools.product(*map(range, grid.counts))
    }
    graph[_stack_key(name)] = _Indexable(stack)
    meta = np.empty((0,) * len(chunks), stack.array.dtype)
    return DaskArray(graph, name, chunks, meta=meta, shape=grid.shape)


def open_dask(array: Any) -> Stack:
    """An array from `as_dask` gives its stack back. One computed from it keeps only the files."""
    if stack := _stack_in(array, array.name):
        return stack
    if np.isnan(array.shape).any():
        raise InputError("the Dask array's shape is unknown; call compute_chunk_sizes() first")
    if (distributed := sys.modules.get("distributed")) and distributed.futures_of(array):
        # If our tasks waited for persisted chunks, they could hold the threads that those need.
        distributed.wait(array)
    chunks = tuple(map(int, array.chunksize))
    files = dict.fromkeys(file for source in stacks_under(array) for file in source.files)
    stack = Stack(OnDemand(array, chunks), UNLABELLED * array.ndim, name="the Dask array")
    if isinstance(array._meta, np.ma.MaskedArray):
        from dask.array.ma import getmaskarray

        stack = replace(
            stack, mask=OnDemand(getmaskarray(array), chunks), extras={Extra.MASK: None}
        )
    return replace(stack, files=tuple(files), opened_with=None)


def stacks_under(array: Any) -> Iterator[Stack]:
    """The stacks given to `as_dask` that a Dask array is computed from."""
    return filter(None, (_stack_in(array, name) for name in array.dask.layers))


def _stack_key(name: str) -> str:
    return f"stack-of-{name}"


def _stack_in(array: Any, name: str) -> Stack | None:
    layer = array.dask.layers.get(name, {}) if str(name).startswith(_PREFIX) else {}
    held = layer.get(_stack_key(name))
    return held.stack if isinstance(held, _Indexable) else None


@dataclass(frozen=True, eq=False)
class _Indexable:
    """Takes any index that NumPy does and Dask may pass on, and reads the box around it."""

    stack: Stack

    def __getitem__(self, index: tuple[Any, ...]) -> Array:
        array, box, rest = self.stack.array, list[slice](), list[Any]()
        for each in index:
            if each is None:
                rest.append(None)
                continue
            places = np.arange(array.shape[len(box)])[each]
            start, stop = (int(places.min()), int(places.max()) + 1) if places.size else (0, 0)
            box.append(slice(start, stop))
            rest.append(slice(None, None, each.step) if isinstance(each, slice) else places - start)
        box += [slice(0, size) for size in array.shape[len(box) :]]
        sides = [side.stop - side.start for side in box]
        block = array[tuple(box)] if all(sides) else np.empty(sides, array.dtype)
        return np.asarray(block[tuple(rest)])


class OnDemand:
    """A Dask array, or an xarray variable that reads its file when it is indexed."""

    def __init__(self, array: Any, chunks: Shape) -> None:
        self.array, self.chunks = array, chunks
        self.shape, self.dtype = tuple(map(int, array.shape)), native(array.dtype)

    def __getitem__(self, box: Box, /) -> Array:
        # This runs inside a task, whose thread and memory are all that it may use.
        block = np.asarray(self.array[box].compute(scheduler=_in_this_thread))
        if not np.can_cast(block.dtype, self.dtype):
            raise InputError(
                f"the Dask array declares {self.dtype} and computes {block.dtype};"
                " give it the right dtype"
            )
        return np.array(block, self.dtype, order="C")


def _in_this_thread(graph: Any, keys: Any, **options: Any) -> Any:
    """Dask's synchronous scheduler, after fetching any chunks that are persisted on a cluster."""
    from dask.local import get_sync

    tasks = dict(graph.__dask_graph__() if hasattr(graph, "__dask_graph__") else graph)
    needed = {key for task in tasks.values() for key in getattr(task, "dependencies", ())}
    if (distributed := sys.modules.get("distributed")) and (absent := needed - tasks.keys()):
        # By key, since a future that was pickled into a task belongs to no client.
        client = distributed.get_client()
        tasks |= client.sync(client.scheduler.gather, keys=list(absent)).get("data", {})
    return get_sync(tasks, keys, **options)
