"""Overlapping the stages of a stream."""

import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError
from queue import SimpleQueue
from typing import Generic, Self, TypeVar

Item = TypeVar("Item")


class Prefetcher(Generic[Item]):
    """Draws `items` on another thread, at most `depth` before they are used.

    An error arrives in its turn. On exit it waits for the item being drawn, but no longer than
    `patience` seconds: a camera or a pipe may never deliver it.
    """

    def __init__(self, items: Iterator[Item], depth: int, patience: float | None = None) -> None:
        self._items, self._patience = items, patience
        self._room = threading.Semaphore(depth)
        self._drawn: SimpleQueue[Item | BaseException] = SimpleQueue()
        self._cancelled = False
        self._thread = threading.Thread(target=self._draw, name="streamlev-ahead", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self.cancel()
        self._thread.join(self._patience)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Item:
        item = self._drawn.get()
        if isinstance(item, BaseException):
            self._drawn.put(item)  # Whoever asks again gets the same answer.
            raise item
        self._room.release()
        return item

    def cancel(self) -> None:
        """Draw no more, and wake whoever is waiting for an item."""
        self._cancelled = True
        self._room.release()
        self._drawn.put(CancelledError())

    def _draw(self) -> None:
        try:
            while self._room.acquire() and not self._cancelled:
                self._drawn.put(next(self._items))
        except BaseException as error:  # StopIteration too: the reader raises it.
            self._drawn.put(error)
