"""Running a task again after an I/O error that tends to pass, as on a network file system."""

import errno
import time
from collections.abc import Callable
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

PAUSES = (0.1, 1, 5)
"""Seconds to wait before each new attempt."""

_TRANSIENT = {
    errno.EAGAIN,
    errno.EBUSY,
    errno.ECONNABORTED,
    errno.ECONNRESET,
    errno.EHOSTUNREACH,
    errno.EIO,
    errno.ENETUNREACH,
    errno.ESTALE,
    errno.ETIMEDOUT,
}
# Windows: another process has the file open, or a part of it locked.
_SHARING_VIOLATIONS = (32, 33)


def with_retries(task: Callable[[Item], Result], item: Item) -> Result:
    for pause in PAUSES:
        try:
            return task(item)
        except Exception as error:
            if not _is_transient(error):
                raise
        time.sleep(pause)
    return task(item)


def _is_transient(error: BaseException | None) -> bool:
    """Readers wrap the system's error in one that names the file, so the causes count too."""
    while error is not None:
        if isinstance(error, OSError) and (
            error.errno in _TRANSIENT or getattr(error, "winerror", None) in _SHARING_VIOLATIONS
        ):
            return True
        error = error.__cause__
    return False
