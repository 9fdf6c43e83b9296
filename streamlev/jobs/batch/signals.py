"""Starting worker processes so that a signal stops them in order, through the driver."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker


@contextmanager
def signals_deferred() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the block ends: Dask cannot stop half a cluster.

    Threads started in the block, and their processes, stay deaf to the terminal's Ctrl-C.
    """
    received: list[int] = []
    with ExitStack() as stack:
        stack.callback(_deliver, received)
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                handler = signal.signal(number, lambda number, frame: received.append(number))
                stack.callback(signal.signal, number, handler)
        if hasattr(signal, "pthread_sigmask"):
            resource_tracker.ensure_running()  # Starting it would lift the mask.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield


def _deliver(received: list[int]) -> None:
    if received:
        signal.raise_signal(received[0])
