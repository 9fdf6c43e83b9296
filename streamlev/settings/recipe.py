"""The recipe: every setting that decides the output's samples."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from streamlev.errors import InputError
from streamlev.settings.catalog import ELEMENTS, MARKER_SETTINGS, MARKERS, Scope
from streamlev.settings.limits import MAX_WHOLE_NUMBER
from streamlev.settings.options import (
    Options,
    bound,
    choice,
    number,
    option,
    per_axis,
    switch,
    whole,
)

_LEVELING_DEFAULTS = {
    "marker": "gaussian",
    "slope": 0,
    "tolerance": 0,
    "max_error": math.inf,
    "connectivity": 1,
}
_WINDOW_DEFAULTS = {"window": 16, "lookahead": 4, "horizon": "open", "exact": False, "segment": 480}
# For video, slope, tolerance and `max_error` count 8-bit levels.
_CLEAN = {"marker": "motion", "radius": 5, "strength": 1, "slope": 8, "max_error": 16}

PRESETS: dict[str, dict[str, Any]] = {
    "clean": _CLEAN,
    "fast": _CLEAN | {"radius": 2, "lookahead": 2},
    "strong": _CLEAN | {"radius": 9, "slope": 24, "max_error": 40},
    "cartoon": {"marker": "alternating", "radius": (0, 3, 3), "slope": 0, "horizon": "closed"},
    # Without a slope here, the job takes one from the noise that it measures.
    "denoise": {"marker": "denoised", "strength": 1, "slope": None},
    # No sample may move, so the cheapest marker will do.
    "none": {"marker": "lowered", "height": 0, "slope": 0, "max_error": 0},
}
# For video, the job takes each of these from the noise that it measures in every frame.
MEASURED_IN_VIDEO = ("slope", "tolerance", "max_error", "radius")
VIDEO_PRESETS = PRESETS | {"denoise": _CLEAN | dict.fromkeys(MEASURED_IN_VIDEO)}
AUTO = "auto"
"""In place of a preset: a video job tries several on samples, and takes the best."""
STACK_FIELDS = ("keep_spikes", "destripe", "dtype")
"""The fields that only arrays and stacks read. They stay `None` unless they are asked for."""


def _float32(value: Any) -> str:
    """The name, or NumPy's type or dtype."""
    return choice("dtype", ("float32",))(str(getattr(value, "__name__", value)))


@dataclass(frozen=True, kw_only=True)
class Recipe(Options):
    """How to simplify. A field left out comes from the preset, then from the defaults.

    Video starts from the `clean` preset. Arrays and stacks start from a Gaussian marker, slope 0
    and no error bound. `slope`, `tolerance`, `max_error` and `height` count 8-bit levels for video
    of any depth, and the data's own units otherwise.

    Args:
        preset: A named recipe, which the other fields override.
        marker: The name of the simplified copy to level toward, from `streamlev.markers`.
        sigma: The Gaussian marker's standard deviation: one number, or one for each axis.
        radius: A marker's radius, likewise; in frames for `motion` and `temporal`.
        element: The structuring element: `"box"`, `"disk"` or `"lines"`.
        strength: Scales how much a denoising marker takes for noise. For video, the default grows
            with the encoder's CRF.
        height: The contrast that the `lowered`, `raised` and `dynamics` markers remove.
        size: The least area or volume that the markers of those names keep.
        slope: Steps above this in the output are edges of the input. The `denoise` preset
            measures it for each channel of a stack, and for each frame of a video.
        tolerance: How far noise may have moved each sample of the input. Without one, a leveling
            puts the noise back on every steep edge. Keep it to half the slope or less.
        max_error: The most that a sample may move, or `"none"`.
        connectivity: Neighbours share a face (1), an edge (2) or a corner (3).
        window: How many video frames are leveled and output at a time.
        lookahead: How many frames past the window are leveled with it.
        horizon: What to assume past the lookahead: that anything may follow (`"open"`), or that
            the video ends (`"closed"`).
        exact: Store the whole video in scratch, and level it as one volume.
        segment: How many frames make the unit that is resumed, or sent to a worker.
        keep_spikes: Keep the hot pixels and zingers that the `denoise` preset replaces in a stack.
        destripe: Remove the stripes and the periodic ripple that are found in a stack.
        dtype: `"float32"`, to level a stack in that type, and so keep fractions of a count.

    >>> Recipe(sigma="1,2,2").for_stack().marker
    'gaussian'
    """

    heading = "Recipe"

    preset: str | None = option(
        choice("preset", [*PRESETS, AUTO]),
        "|".join(PRESETS),
        "A named recipe; other options override it.",
    )
    marker: str | None = option(choice("marker", MARKERS), "NAME", "What to level toward.")
    sigma: float | Sequence[float] | None = option(
        per_axis(number), "N[,N,N]", "The Gaussian's standard deviation; one, or one for each axis."
    )
    radius: int | Sequence[int] | None = option(
        per_axis(whole(0)),
        "N[,N,N]",
        "A marker's radius in samples; in frames if it averages over time.",
    )
    element: str | None = option(
        choice("element", ELEMENTS),
        "|".join(ELEMENTS),
        "The structuring element of the opening, closing and alternating markers.",
    )
    strength: float | None = option(
        number,
        "N",
        "Scales how much is taken for noise. For video, the default grows with the CRF.",
    )
    height: float | None = option(
        number, "N", "The contrast that a marker such as lowered or raised removes."
    )
    size: float | None = option(
        number, "N", "The least size that the area and volume markers keep."
    )
    slope: float | None = option(
        number,
        "N",
        "Steps above this in the output are real edges of the input.",
    )
    tolerance: float | None = option(
        number, "N", "How far noise may have moved a sample; at most half the slope is best."
    )
    max_error: float | None = option(bound, "N|none", "No sample moves by more than this.")
    connectivity: int | None = option(
        whole(1, 3), "1|2|3", "Neighbours share a face (1), an edge (2) or a corner (3)."
    )
    window: int | None = option(
        whole(1, MAX_WHOLE_NUMBER), "N", "Frames leveled and output at a time."
    )
    lookahead: int | None = option(
        whole(0, MAX_WHOLE_NUMBER), "N", "Frames past the window that are leveled with it."
    )
    horizon: str | None = option(
        choice("horizon", ("open", "closed")),
        "open|closed",
        "Past the lookahead, assume that anything may follow (open) or that the video ends.",
    )
    exact: bool | None = option(
        switch, "", "Store the whole video in scratch, and level it as one volume."
    )
    segment: int | None = option(
        whole(1, MAX_WHOLE_NUMBER),
        "N",
        "Frames in a segment, the unit that is resumed or sent to a worker.",
    )
    keep_spikes: bool | None = option(
        switch, "", "Keep the hot pixels and zingers that the denoise preset replaces."
    )
    destripe: bool | None = option(
        switch, "", "Remove stripes along rows or columns, and periodic ripple."
    )
    dtype: str | None = option(
        _float32, "float32", "The output's type, to keep fractions of a count."
    )

    def for_video(self) -> "Recipe":
        """This recipe with every field that video reads filled in.

        The `denoise` preset leaves `None` in those that it takes from the noise.
        """
        defaults = _LEVELING_DEFAULTS | _WINDOW_DEFAULTS
        # Only the motion marker measures noise, so with another, `denoise` adds no limits.
        is_motion = self.marker == "motion" or (self.marker is None and self.sigma is None)
        presets = VIDEO_PRESETS if is_motion else PRESETS
        recipe = self._resolve(self.preset or "clean", presets, defaults)
        if MARKERS[str(recipe.marker)].scope is Scope.MEASURED:
            raise InputError(
                f"the {recipe.marker} marker is for stacks; for noisy video, use --preset denoise"
            )
        if recipe.slope is None and not is_motion:
            raise InputError(
                "for video, the denoise preset needs the noise that the motion marker measures;"
                f" to use the {recipe.marker} marker, give --slope or leave the preset out"
            )
        return recipe

    def for_stack(self) -> "Recipe":
        """This recipe with every field that an array or stack reads filled in, and no other.

        The slope stays `None` if it is to be measured.
        """
        recipe = self._resolve(self.preset, PRESETS, _LEVELING_DEFAULTS)
        if self.destripe and recipe.max_error != math.inf:
            raise InputError("--destripe cannot keep to --max-error; give one or the other")
        return replace(recipe, **{name: getattr(self, name) or None for name in STACK_FIELDS})

    def as_dict(self) -> dict[str, Any]:
        """The fields as JSON can hold them: no error bound is `None`."""
        return {name: None if value == math.inf else value for name, value in asdict(self).items()}

    def _resolve(
        self, preset: str | None, presets: dict[str, dict[str, Any]], defaults: dict[str, Any]
    ) -> "Recipe":
        if preset == AUTO:
            raise InputError(
                "the auto preset is chosen while a video is encoded; here, name one, such as the"
                " one in that job's summary"
            )
        given = self.given()
        base = defaults | (presets[preset] if preset else {})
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
