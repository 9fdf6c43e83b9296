"""Simplify video and image stacks of any size with exact 3D morphological levelings.

The names in `__all__` are the public interface. They load on first use, so that the command line
starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamlev.morphology.leveling import level as level

_HOMES = {
    "Recipe": "recipe",
    "Resources": "resources",
    "InputError": "errors",
    "StreamlevError": "errors",
    "level": "morphology.leveling",
    "is_leveling": "morphology.leveling",
    "simplify": "jobs.array",
    "simplify_frames": "jobs.frames",
    "simplify_video": "jobs.video",
    "simplify_stack": "jobs.stack",
    "scale_space": "morphology.scale_space",
    "flat_zones": "morphology.zones",
    "toggle": "morphology.toggle",
    "binarize": "morphology.toggle",
}


def __getattr__(name: str) -> Any:
    if name in ("markers", "pde", "toolbox"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
