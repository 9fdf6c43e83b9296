"""Runs an iterator ahead on its own thread, so that the stages of a stream overlap."""

import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from queue import SimpleQueue
from typing import Generic, Self, TypeVar

Item = TypeVar("Item")


class Prefetcher(Generic[Item]):
    """Reads `items` on another thread, at most `depth` items ahead of the consumer.

    An exception is raised to the consumer after the items that came before it. On exit, this waits
    for the item being read, but at most `timeout` seconds: a camera or a pipe may never deliver it.
    """

    def __init__(self, items: Iterator[Item], depth: int, timeout: float | None = None) -> None:
        self._items, self._timeout = items, timeout
        self._room = threading.Semaphore(depth)
        self._ready: SimpleQueue[Item | BaseException] = SimpleQueue()
        self._cancelled = False
        self._thread = threading.Thread(
            target=self._read_ahead, name="streamlev-ahead", daemon=True
        )

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self.cancel()
        self._thread.join(self._timeout)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Item:
        item = self._ready.get()
        if isinstance(item, BaseException):
            self._ready.put(item)  # So that later calls raise it too.
            raise item
        self._room.release()
        return item

    def cancel(self) -> None:
        """Stop reading, and wake whoever is waiting for an item."""
        self._cancelled = True
        self._room.release()
        self._ready.put(CancelledError())

    def _read_ahead(self) -> None:
        try:
            while self._room.acquire() and not self._cancelled:
                self._ready.put(next(self._items))
        except BaseException as error:  # Includes StopIteration, which `__next__` raises again.
            self._ready.put(error)
