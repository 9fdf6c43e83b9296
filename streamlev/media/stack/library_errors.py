"""Turn other libraries' exceptions into `InputError`, and silence their logging."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from streamlev.errors import InputError, StreamlevError, explain

_diverted: ContextVar[list[logging.LogRecord] | None] = ContextVar("diverted", default=None)

# A library may quote the damaged data in its message.
_LONGEST_CAUSE = 200


@contextmanager
def decoding(place: str) -> Iterator[None]:
    """Report any exception as a failure to read `place`. Damaged data can cause any kind."""
    try:
        yield
    except (StreamlevError, MemoryError):
        raise
    except Exception as error:
        cause = error.strerror if isinstance(error, OSError) and error.strerror else explain(error)
        raise InputError(
            f"{place} cannot be read: {cause.splitlines()[0][:_LONGEST_CAUSE]}"
        ) from error


@contextmanager
def muted(library: str) -> Iterator[list[logging.LogRecord]]:
    """Collect what a library logs from this thread, so that the user does not see it."""
    logging.getLogger(library).addFilter(_divert)
    records: list[logging.LogRecord] = []
    token = _diverted.set(records)
    try:
        yield records
    finally:
        _diverted.reset(token)


def _divert(record: logging.LogRecord) -> bool:
    if (records := _diverted.get()) is not None:
        records.append(record)
    return records is None
