"""What a finished job reports."""

from dataclasses import dataclass, field
from typing import Any

from streamlev.settings.recipe import Recipe


@dataclass(frozen=True)
class Summary:
    """The resolved recipe, the time taken, and whatever the user should know.

    Args:
        recipe: The recipe that was used, with every default filled in.
        seconds: The wall-clock time that the job took.
        warnings: What was lost, converted or guessed.
        details: The figures that depend on the kind of job, such as `frames`.
    """

    recipe: Recipe
    seconds: float
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)

    def as_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return {
            **self.details,
            "recipe": self.recipe.as_dict(),
            "seconds": round(self.seconds, 3),
            "warnings": list(self.warnings),
        }
