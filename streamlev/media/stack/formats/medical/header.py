"""A source's header, for an output of the same format to keep."""

from dataclasses import dataclass
from typing import Any, Self

from streamlev.media.stack.model import Extra, Stack


@dataclass(frozen=True)
class SourceHeader:
    """It applies for as long as the stack has the axes and calibration that it was opened with."""

    header: Any
    geometry: tuple[object, ...]

    @classmethod
    def of(cls, stack: Stack, header: Any) -> Self:
        return cls(header, _geometry(stack))

    @classmethod
    def kept_by(cls, stack: Stack) -> Any:
        """The header in the stack's layout, or None if there is none that applies."""
        layout = stack.layout
        if isinstance(layout, cls) and layout.geometry == _geometry(stack):
            return layout.header
        return None


def _geometry(stack: Stack) -> tuple[object, ...]:
    placement = (stack.extras.get(key) for key in (Extra.ORIGIN, Extra.DIRECTIONS))
    return stack.axes, stack.array.shape, stack.spacing, stack.units, *placement
