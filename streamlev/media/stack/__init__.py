"""Images and stacks, in the formats that labs use.

The names below load on first use, so that `registry` can be imported without NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamlev.media.stack.model import Stack as Stack
    from streamlev.media.stack.open import list_series as list_series
    from streamlev.media.stack.open import open_labelled as open_labelled
    from streamlev.media.stack.open import plan_writer as plan_writer
    from streamlev.media.stack.open import write_stack as write_stack

_HOMES = {
    "list_series": "open",
    "open_labelled": "open",
    "plan_writer": "open",
    "write_stack": "open",
    "Stack": "model",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
