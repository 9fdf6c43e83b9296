"""Named recipes. Slope and `max_error` count 8-bit levels."""

from typing import Any

_CLEAN = {"marker": "motion", "radius": 5, "strength": 1, "slope": 8, "max_error": 16}

PRESETS: dict[str, dict[str, Any]] = {
    "clean": _CLEAN,
    "fast": _CLEAN | {"radius": 2, "lookahead": 2},
    "strong": _CLEAN | {"radius": 9, "slope": 24, "max_error": 40},
    "cartoon": {"marker": "alternating", "radius": (0, 3, 3), "slope": 0, "horizon": "closed"},
}
