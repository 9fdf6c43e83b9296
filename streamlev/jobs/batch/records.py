"""What a job remembers of each output, in a hidden folder beside it."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from streamlev.media.claims import MARK, claim, digest
from streamlev.media.fingerprint import fingerprint
from streamlev.media.locations import filesystem, is_url, read_json, write_json

FORMAT_VERSION = 1

Json: TypeAlias = dict[str, Any]


class Record:
    """Says that a job wrote the output as it stands, from which input, and with which settings."""

    def __init__(self, target: str) -> None:
        self.target = target.rstrip("/")
        self._folder, name = os.path.split(self.target)
        self._file = f"{self._folder}/{MARK}/{digest(name)}.json"

    def source(self) -> str | None:
        """The input that the output was last made from."""
        source = self._load().get("source")
        if not isinstance(source, str) or is_url(source):
            return source
        return os.path.normpath(Path(self._folder, source))

    def output_exists(self) -> bool:
        if is_url(self.target):
            return bool(filesystem(self.target).exists(self.target))
        return Path(self.target).exists()

    def vouches(self) -> Json | None:
        """The entry for the output as it stands, or None if no job wrote that."""
        entries = self._load().get("entries")
        output = fingerprint(self.target) if entries else None
        return next((entry for entry in entries or () if entry["output"] == output), None)

    def save(self, source: str, *entries: Json | None) -> None:
        """While an output is being replaced, the old one and the new one each have an entry."""
        if not is_url(source) and not is_url(self.target):
            source = os.path.relpath(source, self._folder)
        stored = {"version": FORMAT_VERSION, "source": source, "entries": [*filter(None, entries)]}
        write_json(self._file, stored)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other runs away, from looking at the output until it is recorded."""
        name = Path(self._file)
        if is_url(self.target):
            name = Path(tempfile.gettempdir(), f"{MARK}-{digest(self._file)}")
        name.parent.mkdir(parents=True, exist_ok=True)
        with claim(name, self.target):
            yield

    def _load(self) -> Json:
        stored = read_json(self._file)
        if not isinstance(stored, dict):
            return {}
        # A record that cannot be read vouches for nothing, so the output is left alone.
        return stored if stored.get("version") == FORMAT_VERSION else {}
