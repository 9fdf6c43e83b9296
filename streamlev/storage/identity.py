"""Deciding whether stored work belongs to this job.

A job's *identity* is a JSON object of everything that decides its output. Each key names one part,
in a word that a message can show.
"""

import json
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from streamlev.storage.fingerprint import fingerprint
from streamlev.storage.local_output import PathLike
from streamlev.storage.names import digest

Json: TypeAlias = dict[str, Any]

# Workspace format 2 tied its work to a digest of the source code. This is that of release 0.3.0.
_RELEASED_CODE = "fda06ae3d0596109"


def job_identity(files: Iterable[PathLike], recipe: Mapping[str, Any], **parts: Any) -> Json:
    """The identity of a job that reads `files`, as it comes back from storage."""
    # Releases that had no tolerance did the work of a tolerance of 0.
    recipe = {name: value for name, value in recipe.items() if (name, value) != ("tolerance", 0)}
    return _as_stored({"inputs": [*map(fingerprint, files)], "recipe": recipe, **parts})


def changed_parts(stored: Json, wanted: Json) -> list[str]:
    return [part for part in {**wanted, **stored} if stored.get(part) != wanted.get(part)]


def shortened(identity: Json) -> Json:
    """The identity with one digest for its inputs, which may be a million numbered images."""
    inputs = [
        {key: file[key] for key in ("files", "bytes", "digest")} for file in identity["inputs"]
    ]
    return identity | {"inputs": digest(repr(inputs))}


def from_format_2(text: str) -> Json | None:
    """The shortened identity of what release 0.3.0 left unfinished. None for any other code."""
    old, code = json.loads(text)
    if code != _RELEASED_CODE:
        return None
    parts: Json = {key: old[key] for key in old.keys() - {"version", "versions", "input"}}
    if "version" in old:  # A stack.
        parts = shortened(parts | {"inputs": [file for files in old["inputs"] for file in files]})
    elif "versions" in old:  # A video's segments.
        parts |= {"inputs": old["input"], "encoding": [old["versions"][1], *old["encoding"]]}
    elif "input" in old:  # The search for a video's preset or CRF.
        parts = shortened(parts | {"inputs": old["input"]})
    else:  # Several images in one output.
        parts = shortened(parts | {"options": old["options"][:-1], "recipe": old["options"][-1]})
    recipe = {name: value for name, value in parts["recipe"].items() if value is not None}
    if "version" in old or "versions" in old:
        # These recipes had every field filled in, so a null meant no bound.
        recipe.setdefault("max_error", "Infinity")
    return parts | {"recipe": recipe, "algorithm": 1}


def _as_stored(value: Json) -> Json:
    stored: Json = json.loads(json.dumps(value, default=str), parse_constant=str)
    return stored
