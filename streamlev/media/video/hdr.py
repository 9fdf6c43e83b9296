"""HDR10's static metadata: the mastering display and the content's light levels."""

import struct
from dataclasses import dataclass
from typing import Self, TypeAlias

Chromaticity: TypeAlias = tuple[float, float]

# AVMasteringDisplayMetadata: ten ratios, then whether the primaries and the luminances are set.
_MASTERING = struct.Struct("22i")
_LIGHT = struct.Struct("2I")


@dataclass(frozen=True)
class MasteringDisplay:
    """Chromaticities in CIE 1931, and luminances in cd/m²."""

    red: Chromaticity
    green: Chromaticity
    blue: Chromaticity
    white: Chromaticity
    darkest: float
    brightest: float

    @classmethod
    def from_side_data(cls, data: bytes) -> Self | None:
        *ratios, has_primaries, has_luminance = _MASTERING.unpack_from(data)
        if not (has_primaries and has_luminance and all(ratios[1::2])):
            return None
        values = [top / bottom for top, bottom in zip(ratios[::2], ratios[1::2], strict=True)]
        red, green, blue, white = zip(values[0:8:2], values[1:8:2], strict=True)
        return cls(red, green, blue, white, darkest=values[8], brightest=values[9])

    def as_text(self, *, in_sei_units: bool) -> str:
        """The form `G(x,y)B(x,y)R(x,y)WP(x,y)L(max,min)` that encoders read."""
        points = {"G": self.green, "B": self.blue, "R": self.red, "WP": self.white}
        pairs = [(name, pair, 50_000) for name, pair in points.items()]
        pairs.append(("L", (self.brightest, self.darkest), 10_000))
        if in_sei_units:
            return "".join(f"{n}({round(a * unit)},{round(b * unit)})" for n, (a, b), unit in pairs)
        return "".join(f"{name}({a:.6f},{b:.6f})" for name, (a, b), _ in pairs)


@dataclass(frozen=True)
class LightLevels:
    """MaxCLL and MaxFALL, in cd/m²."""

    brightest_pixel: int
    brightest_frame: int

    @classmethod
    def from_side_data(cls, data: bytes) -> Self | None:
        levels = _LIGHT.unpack_from(data)
        return cls(*levels) if any(levels) else None

    def as_text(self) -> str:
        return f"{self.brightest_pixel},{self.brightest_frame}"
