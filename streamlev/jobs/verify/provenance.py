"""What a result says about how it was made, so that `verify` need not be told again."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from streamlev.arrays import Array
from streamlev.denoising.noise.model import Faults
from streamlev.media.stack import Stack
from streamlev.media.stack.model import UNLABELLED
from streamlev.settings.options import number
from streamlev.settings.recipe import STACK_FIELDS, Recipe

_RULE = ("preset", "slope", "tolerance", "max_error", "connectivity", *STACK_FIELDS)


@dataclass(frozen=True)
class Provenance:
    recipe: Recipe
    leveled_axes: str
    slopes: tuple[float, ...]
    """One for each channel, if they were measured."""
    faults: tuple[Faults, ...]
    """Likewise. The recipe says which of them were removed."""

    @classmethod
    def of(cls, result: Stack) -> "Provenance | None":
        """None if the result has no record, or a damaged one."""
        with suppress(LookupError, TypeError, ValueError, AttributeError):
            made = result.provenance or {}
            recipe = Recipe(**{name: made["recipe"].get(name) for name in _RULE})
            slopes = tuple(number(channel["slope"]) for channel in made.get("noise", ()))
            faults = tuple(map(Faults.from_json, made.get("noise", ())))
            return cls(recipe.for_stack(), str(made["leveled_axes"]), slopes, faults)
        return None

    def labelled(self, source: Stack, result: Stack) -> Stack:
        """`source` with the axes of `result`, if the job was told to read it that way."""
        before, after = (set(stack.axes.replace("S", "C")) for stack in (source, result))
        is_relabelled = source.array.shape == result.array.shape and before != after
        if is_relabelled and UNLABELLED not in result.axes:
            return replace(source, axes=result.axes, warnings=())
        return source

    def axes_in(self, source: Stack) -> tuple[int, ...]:
        return tuple(axis for axis, letter in enumerate(source.axes) if letter in self.leveled_axes)

    def channel_slopes(self, source: Stack) -> Array | None:
        """The recorded slopes, shaped to broadcast against `source`, if there is one a channel."""
        shape = [size if letter in "CS" else 1 for letter, size in source.sizes.items()]
        return np.reshape(self.slopes, shape) if len(self.slopes) == math.prod(shape) else None
