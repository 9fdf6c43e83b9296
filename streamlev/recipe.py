"""The recipe: every setting that decides the output's samples."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from streamlev.catalog import MARKER_SETTINGS, MARKERS
from streamlev.errors import InputError
from streamlev.options import Options, bound, choice, number, option, per_axis, switch, whole

ELEMENTS = ("box", "disk", "lines")

_MOST_FRAMES = 10**12

_LEVELING_DEFAULTS = {"marker": "gaussian", "slope": 0, "max_error": math.inf, "connectivity": 1}
_WINDOW_DEFAULTS = {"window": 16, "lookahead": 4, "horizon": "open", "exact": False, "segment": 480}
# For video, slope and `max_error` count 8-bit levels.
_CLEAN = {"marker": "motion", "radius": 5, "strength": 1, "slope": 8, "max_error": 16}

PRESETS: dict[str, dict[str, Any]] = {
    "clean": _CLEAN,
    "fast": _CLEAN | {"radius": 2, "lookahead": 2},
    "strong": _CLEAN | {"radius": 9, "slope": 24, "max_error": 40},
    "cartoon": {"marker": "alternating", "radius": (0, 3, 3), "slope": 0, "horizon": "closed"},
}


@dataclass(frozen=True, kw_only=True)
class Recipe(Options):
    """How to simplify. A field left out comes from the preset, then from the defaults.

    Video starts from the `clean` preset. Arrays and stacks start from a Gaussian marker, slope 0
    and no error bound. `slope`, `max_error` and `height` count 8-bit levels for video of any
    depth, and the data's own units otherwise.

    >>> Recipe(sigma="1,2,2").for_stack().marker
    'gaussian'
    """

    preset: str | None = option(
        choice("preset", PRESETS), "|".join(PRESETS), "A named recipe; other options override it."
    )
    marker: str | None = option(
        choice("marker", MARKERS),
        "NAME",
        f"What to level toward: {', '.join(MARKERS)}. Motion and temporal are for video. The last"
        " three need a whole array in memory, which video and stack do not have.",
    )
    sigma: float | Sequence[float] | None = option(
        per_axis(number), "N[,N,N]", "The Gaussian marker's width: one number, or one an axis."
    )
    radius: int | Sequence[int] | None = option(
        per_axis(whole(0)), "N[,N,N]", "A marker's radius; in frames for motion and temporal."
    )
    element: str | None = option(
        choice("element", ELEMENTS),
        "|".join(ELEMENTS),
        "The shape that the opening, closing and alternating markers probe with.",
    )
    strength: float | None = option(
        number, "N", "Scales how much the motion and temporal markers take for noise."
    )
    height: float | None = option(
        number, "N", "The contrast that the lowered, raised and dynamics markers remove."
    )
    size: float | None = option(number, "N", "The least area or volume that those markers keep.")
    slope: float | None = option(
        number, "N", "Steps above this in the output are real edges of the input."
    )
    max_error: float | None = option(bound, "N|none", "No sample moves by more than this.")
    connectivity: int | None = option(
        whole(1, 3), "1|2|3", "Neighbours share a face (1), an edge (2) or a corner (3)."
    )
    window: int | None = option(whole(1, _MOST_FRAMES), "N", "Frames committed at a time.")
    lookahead: int | None = option(whole(0, _MOST_FRAMES), "N", "Frames seen beyond the window.")
    horizon: str | None = option(
        choice("horizon", ("open", "closed")),
        "open|closed",
        "Past the lookahead, assume that anything may follow (open) or that nothing does.",
    )
    exact: bool | None = option(switch, "", "Spill the clip to scratch and level it as one volume.")
    segment: int | None = option(
        whole(1, _MOST_FRAMES),
        "N",
        "Frames in a segment, the unit that is resumed or sent to a worker.",
    )

    def for_video(self) -> "Recipe":
        """This recipe with every field that video reads filled in."""
        return self._resolve(self.preset or "clean", _LEVELING_DEFAULTS | _WINDOW_DEFAULTS)

    def for_stack(self) -> "Recipe":
        """This recipe with every field that an array or stack reads filled in, and no other."""
        return self._resolve(self.preset, _LEVELING_DEFAULTS)

    def as_dict(self) -> dict[str, Any]:
        """The fields as JSON can hold them: no error bound is `None`."""
        return {name: None if value == math.inf else value for name, value in asdict(self).items()}

    def _resolve(self, preset: str | None, defaults: dict[str, Any]) -> "Recipe":
        given = self.given()
        base = defaults | (PRESETS[preset] if preset else {})
        marker = self.marker or ("gaussian" if self.sigma is not None else base["marker"])
        sizes = dict(MARKERS[marker].settings)
        if stray := sorted(given.keys() & MARKER_SETTINGS - sizes.keys()):
            raise InputError(
                f"the {marker} marker takes {' and '.join(sizes)}, not {stray[0]};"
                " choose another with --marker"
            )
        # A preset's sizes suit its own marker only.
        inherited = base | sizes if marker != base["marker"] else sizes | base
        values: dict[str, Any] = inherited | given | {"marker": marker}
        return Recipe(preset=preset, **{name: values[name] for name in defaults | sizes})
