"""What a job remembers of each output, in a hidden folder beside it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from streamlev.storage.claims import claim
from streamlev.storage.fingerprint import fingerprint
from streamlev.storage.identity import Json
from streamlev.storage.locations import canonical, filesystem, is_url, read_json, write_json
from streamlev.storage.names import MARK, digest

FORMAT_VERSION = 1


class Record:
    """Says that a job wrote the output as it stands, from which input, and with which settings."""

    def __init__(self, target: str) -> None:
        self.target = target.rstrip("/")
        self._folder, name = os.path.split(self.target)
        self._file = f"{self._folder}/{MARK}/{digest(name)}.json"

    def source(self) -> str | None:
        """The input that the output was last made from."""
        source = self._load().get("source")
        if source is None or is_url(source):
            return source
        return os.path.normpath(Path(self._folder, source))

    def has_other_source(self, source: str) -> bool:
        """Whether the recorded input lay somewhere else than `source`."""
        recorded = self.source()
        return recorded is not None and _place(recorded) != _place(source)

    def output_exists(self) -> bool:
        if is_url(self.target):
            return bool(filesystem(self.target).exists(self.target))
        return Path(self.target).exists()

    def current_entry(self) -> Json | None:
        """The entry for the output as it stands, or None if no job wrote that."""
        entries = self._load().get("entries", ())
        output = fingerprint(self.target) if entries else None
        return next((entry for entry in entries if entry["output"] == output), None)

    def skipped_entries(self) -> list[Json]:
        """The entries of runs that chose to write nothing."""
        return [entry for entry in self._load().get("entries", ()) if entry.get("skipped")]

    def follow(self, source: str) -> None:
        """Note that the input has moved."""
        if entries := self._load().get("entries"):
            self.save(source, *entries)

    def save(self, source: str, *entries: Json | None) -> None:
        """While an output is being replaced, the old one and the new one each have an entry."""
        if not is_url(source) and not is_url(self.target):
            source = os.path.relpath(source, self._folder)
        stored = {"version": FORMAT_VERSION, "source": source, "entries": [*filter(None, entries)]}
        write_json(self._file, stored)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other runs away, from looking at the output until it is recorded."""
        if not is_url(self._file):
            Path(self._file).parent.mkdir(parents=True, exist_ok=True)
        with claim(self._file, self.target):
            yield

    def _load(self) -> Json:
        """A damaged or newer record counts as none, so its output is left alone."""
        match read_json(self._file):
            case {"version": version, "source": str(source), "entries": list(entries)} if (
                version == FORMAT_VERSION and "\0" not in source
            ):
                return {"source": source, "entries": [*filter(_is_entry, entries)]}
        return {}


def _is_entry(entry: object) -> bool:
    match entry:
        case {"inputs": [_, *_], "recipe": dict(), "options": dict(), "output": dict()}:
            return True
    return False


def _place(location: str) -> str:
    place = canonical(location)
    return place if is_url(place) else os.path.realpath(place)
