"""Images and stacks, in the formats that labs use.

The names below load on first use, so that `names` can be imported without NumPy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamlev.media.stack.formats import open_stack as open_stack
    from streamlev.media.stack.formats import plan_target as plan_target
    from streamlev.media.stack.formats import save_stack as save_stack
    from streamlev.media.stack.model import Stack as Stack

_HOMES = {
    "open_stack": "formats",
    "plan_target": "formats",
    "save_stack": "formats",
    "Stack": "model",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
