"""Simplify video and image stacks of any size with exact 3D morphological levelings.

Start with `open_stack`, `denoise`, `save_stack` and `audit` for images, or with `simplify_video`.
"""

import lazy_loader

# `__init__.pyi` lists the public names. They load on first use, so that the command starts quickly.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib.metadata import version

        return version(__name__)
    return _load(name)
