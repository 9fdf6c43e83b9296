"""The name of each input's output."""

import os
import string
from collections.abc import Callable
from pathlib import PurePath

from streamlev.errors import InputError, unknown
from streamlev.media.stack.registry import stem_of
from streamlev.storage.locations import is_url

_PLACEHOLDERS = ("name", "stem", "suffix", "folder")


class OutputPattern:
    """A path such as `output/{folder}/{stem}.mkv`. `folder` is the part that all outputs share."""

    def __init__(self, pattern: str, locate: Callable[[str], str]) -> None:
        _check_placeholders(pattern)
        self._ending = "/" if pattern.endswith(("/", os.sep)) else ""
        fixed = pattern.rstrip("/" + os.sep).partition("{")[0]
        cut = max(fixed.rfind("/"), fixed.rfind(os.sep)) + 1
        # Only the pattern is formatted: the folders above it may have braces in their names.
        self.folder = locate(pattern[:cut]).rstrip("/")
        self._varying = pattern[cut:]
        self.sets_suffix = not pattern.endswith(("{name}", "{suffix}"))

    def target_for(self, source: PurePath) -> str:
        """`source` is an input's path below the fixed part of the pattern that found it."""
        stem = stem_of(source.name)
        below = self._varying.format(
            name=source.name, stem=stem, suffix=source.name[len(stem) :], folder=source.parent
        )
        if is_url(self.folder):
            return f"{self.folder}/{PurePath(below).as_posix()}"
        return os.path.normpath(f"{self.folder}/{below}") + self._ending


def _check_placeholders(pattern: str) -> None:
    try:
        parts = list(string.Formatter().parse(pattern))
    except ValueError:
        raise InputError(f"output {pattern!r} has a stray brace; double it to keep it") from None
    for _, name, layout, conversion in parts:
        if name is not None and (name not in _PLACEHOLDERS or layout or conversion):
            raise InputError(f"in output, {unknown('placeholder', name, _PLACEHOLDERS)}")
    if "*" in pattern:
        raise InputError(f"output {pattern!r} has a *; write {{stem}} or {{name}} in its place")
