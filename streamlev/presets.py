"""Named recipes. Slope and `max_error` count 8-bit levels."""

from typing import Any

PRESETS: dict[str, dict[str, Any]] = {
    "clean": {"marker": "motion", "radius": 5, "strength": 1, "slope": 8, "max_error": 16},
    "fast": {"marker": "motion", "radius": 2, "strength": 1, "slope": 8, "max_error": 16},
    "strong": {"marker": "motion", "radius": 6, "strength": 1.5, "slope": 16, "max_error": 40},
    "cartoon": {"marker": "gaussian", "sigma": (0, 4, 4), "slope": 0, "horizon": "closed"},
}
