"""The decorators that compile kernels."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """Compile a loop that Python calls: serial, without the GIL, and cached on disk."""
    return _cached(function, allocates=True)


def lean_kernel(function: F) -> F:
    """A `kernel` that cannot allocate. It loads faster, without numba's runtime and its arrays."""
    return _cached(function, allocates=False)


def inline(function: F) -> F:
    """Compile a helper into the kernels that call it. It cannot allocate."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "_nrt": False}
    return cast(F, numba.njit(**_OPTIONS, **options)(function))


def _cached(function: F, *, allocates: bool) -> F:
    compiled = numba.njit(_nrt=allocates, **_OPTIONS)(function)
    if not numba.config.DISABLE_JIT:
        try:
            from streamlev.kernels.cache import cache_for

            compiled._cache = cache_for(function, allocates=allocates)
        except (ImportError, AttributeError, TypeError):
            # Our cache is built on numba's private names, which a release may drop.
            compiled.enable_caching()
    return cast(F, compiled)


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Explains the first run's pause, once."""

    said = False

    def on_start(self, compiling: Any) -> None:
        if not self.said and compiling.data["dispatcher"].__module__.startswith(__package__):
            self.said = True
            logging.getLogger(__name__).info(
                "compiling kernels for this processor (first use only)"
            )

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
