"""What `verify` found."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Breaches:
    """How many samples break one rule, and where the first is, as in `{"frame": 3, "y": 0}`."""

    count: int = 0
    first: dict[str, int | str] | None = None

    def __add__(self, later: "Breaches") -> "Breaches":
        return Breaches(self.count + later.count, self.first or later.first)


@dataclass(frozen=True)
class Verdict:
    """Whether an output is a leveling of its input, within an error bound.

    `mismatch` says why the two cannot be compared in full, such as unequal frame counts.
    """

    samples: int = 0
    changed: int = 0
    not_leveled: Breaches = Breaches()
    moved_too_far: Breaches = Breaches()
    mismatch: str | None = None

    @property
    def passed(self) -> bool:
        return not (self.mismatch or self.not_leveled.count or self.moved_too_far.count)

    def __add__(self, later: "Verdict") -> "Verdict":
        return Verdict(
            self.samples + later.samples,
            self.changed + later.changed,
            self.not_leveled + later.not_leveled,
            self.moved_too_far + later.moved_too_far,
            self.mismatch or later.mismatch,
        )
