"""Images and stacks, in the formats that labs use."""

import lazy_loader

# The names in `__init__.pyi` load on first use, so that `registry` can be imported without NumPy.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
