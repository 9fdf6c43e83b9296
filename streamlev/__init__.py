"""Simplify video and image stacks of any size with exact 3D morphological levelings.

Start with `open_stack`, `denoise`, `save_stack` and `verify` for images, or `simplify_video`.
The names in `__all__` are the public interface. They load on first use, so that the command line
starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING

_MODULES = ("markers", "pde", "toolbox")
_HOMES = {
    "open_stack": "jobs.arrays.files",
    "denoise": "jobs.arrays.simplify",
    "save_stack": "jobs.arrays.files",
    "verify": "jobs.arrays.verify",
    "measure_noise": "jobs.arrays.simplify",
    "Marker": "jobs.stack.function_marker",
    "Noise": "denoising.noise.model",
    "Verdict": "jobs.verify.verdict",
    "InputError": "errors",
    "Recipe": "settings.recipe",
    "Resources": "settings.resources",
    "StreamlevError": "errors",
    "Summary": "jobs.summary",
    "binarize": "morphology.toolbox.toggle",
    "flat_zones": "morphology.toolbox.zones",
    "is_leveling": "morphology.leveling",
    "level": "morphology.leveling",
    "scale_space": "morphology.toolbox.scale_space",
    "simplify": "jobs.arrays.simplify",
    "simplify_frames": "jobs.frames",
    "simplify_stack": "jobs.stack.simplify",
    "simplify_video": "jobs.video.simplify",
    "toggle": "morphology.toolbox.toggle",
}

if TYPE_CHECKING:
    from streamlev import markers as markers
    from streamlev import pde as pde
    from streamlev import toolbox as toolbox
    from streamlev.denoising.noise.model import Noise as Noise
    from streamlev.errors import InputError as InputError
    from streamlev.errors import StreamlevError as StreamlevError
    from streamlev.jobs.arrays.files import open_stack as open_stack
    from streamlev.jobs.arrays.files import save_stack as save_stack
    from streamlev.jobs.arrays.simplify import denoise as denoise
    from streamlev.jobs.arrays.simplify import measure_noise as measure_noise
    from streamlev.jobs.arrays.simplify import simplify as simplify
    from streamlev.jobs.arrays.verify import verify as verify
    from streamlev.jobs.frames import simplify_frames as simplify_frames
    from streamlev.jobs.stack.function_marker import Marker as Marker
    from streamlev.jobs.stack.simplify import simplify_stack as simplify_stack
    from streamlev.jobs.summary import Summary as Summary
    from streamlev.jobs.verify.verdict import Verdict as Verdict
    from streamlev.jobs.video.simplify import simplify_video as simplify_video
    from streamlev.morphology.leveling import is_leveling as is_leveling
    from streamlev.morphology.leveling import level as level
    from streamlev.morphology.toolbox.scale_space import scale_space as scale_space
    from streamlev.morphology.toolbox.toggle import binarize as binarize
    from streamlev.morphology.toolbox.toggle import toggle as toggle
    from streamlev.morphology.toolbox.zones import flat_zones as flat_zones
    from streamlev.settings.recipe import Recipe as Recipe
    from streamlev.settings.resources import Resources as Resources
else:
    __all__ = [*_HOMES, *_MODULES]

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version(__name__)
        if name in _MODULES:
            return import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted(__all__)
