"""Overlapping the stages of a stream."""

from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

Item = TypeVar("Item")

_END: Any = object()


@contextmanager
def ahead(items: Iterator[Item], depth: int) -> Iterator[Iterator[Item]]:
    """Draw `items` on another thread, at most `depth` before they are used.

    An error arrives in its turn. When the block ends, nothing is drawing any more.
    """
    pool = ThreadPoolExecutor(1, thread_name_prefix="streamlev-ahead")

    def drawn() -> Generator[Item]:
        queue = deque(pool.submit(next, items, _END) for _ in range(depth))
        while (item := queue.popleft().result()) is not _END:
            queue.append(pool.submit(next, items, _END))
            yield item

    try:
        yield drawn()
    finally:
        pool.shutdown(cancel_futures=True)
