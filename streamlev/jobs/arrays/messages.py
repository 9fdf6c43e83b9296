"""Errors and warnings for a Python caller, who has keywords where the command line has flags."""

import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from streamlev.errors import InputError

_WITH_VALUE = re.compile(r"(?<=\s)--(axes|dtype) ([A-Z]+|float32)\b")
_SWITCH = re.compile(r"(?<=\s)--(overwrite|across-time|destripe)\b")
_OTHER = re.compile(r"(?<=\s)--(axes|series|pattern|shape|spacing|marker-from|ome-zarr-version)\b")


def with_keywords(message: str) -> str:
    message = _WITH_VALUE.sub(r'\1="\2"', message)
    message = _SWITCH.sub(lambda flag: f"{flag[1].replace('-', '_')}=True", message)
    return _OTHER.sub(lambda flag: f"{flag[1].replace('-', '_')}=", message)


@contextmanager
def errors_with_keywords() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (with_keywords(str(error)),)
        raise


def warn(messages: Iterable[str]) -> None:
    """Call it from the public function, so that the warning points at that function's caller."""
    for message in messages:
        warnings.warn(with_keywords(message), stacklevel=3)
