"""What streamlev raises. A message names the file, the cause and the way out."""

import difflib
import signal
from collections.abc import Iterable
from importlib import import_module
from types import ModuleType


class StreamlevError(Exception):
    """A job began and could not finish."""

    exit_status = 1


class InputError(StreamlevError, ValueError):
    """Wrong usage or unusable input."""

    exit_status = 2


class ClusterLostError(StreamlevError):
    """The cluster went away. Finished work is kept for the next run."""


class Terminated(BaseException):
    """SIGTERM arrived. Finished work is kept for the next run."""


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest one."""
    known = list(choices)
    nearest = difflib.get_close_matches(str(name).lower(), known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Choices: {', '.join(known)}.")


def explain(error: BaseException) -> str:
    """One line for a person, without the errno that `OSError` prints."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory; give a smaller --memory or fewer --workers"
    return str(error) or type(error).__name__


def exit_status_after(error: BaseException) -> int:
    """What a command that `error` stops exits with. For a signal, that is 128 plus its number."""
    if isinstance(error, KeyboardInterrupt):
        return 128 + signal.SIGINT
    if isinstance(error, Terminated):
        return 128 + signal.SIGTERM
    return error.exit_status if isinstance(error, StreamlevError) else 1


def import_extra(module: str, extra: str, purpose: str, package: str = "") -> ModuleType:
    """Import an optional dependency, or name the extra that brings it and its `package`."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {package or module.partition('.')[0]}: install streamlev with its"
            f" {extra!r} extra, as in pip install '.[{extra}]'"
        ) from error
