"""The hidden names of streamlev's own files and folders."""

import hashlib
import os

MARK = ".streamlev"
"""Part of the name of every file and folder that streamlev keeps for itself."""

# Most file systems allow 255 bytes in a name; eCryptfs allows 143.
_LONGEST_NAME = 100


def digest(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]


def hidden_name(name: str, role: str) -> str:
    """A name for use beside `name` that belongs to it alone, however long it is."""
    return f".{name if len(os.fsencode(name)) <= _LONGEST_NAME else digest(name)}{MARK}-{role}"
