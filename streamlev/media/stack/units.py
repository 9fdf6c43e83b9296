"""Units of length and time. A stack holds them by their OME-Zarr names."""

# Each unit's OME-XML symbol, and its size in metres or seconds.
_LENGTHS = {
    "picometer": ("pm", 1e-12),
    "angstrom": ("\N{LATIN CAPITAL LETTER A WITH RING ABOVE}", 1e-10),
    "nanometer": ("nm", 1e-9),
    "micrometer": ("\N{MICRO SIGN}m", 1e-6),
    "millimeter": ("mm", 1e-3),
    "centimeter": ("cm", 1e-2),
    "decimeter": ("dm", 1e-1),
    "meter": ("m", 1.0),
    "kilometer": ("km", 1e3),
    "inch": ("in", 0.0254),
    "foot": ("ft", 0.3048),
}
_TIMES = {
    "picosecond": ("ps", 1e-12),
    "nanosecond": ("ns", 1e-9),
    "microsecond": ("\N{MICRO SIGN}s", 1e-6),
    "millisecond": ("ms", 1e-3),
    "second": ("s", 1.0),
    "minute": ("min", 60.0),
    "hour": ("h", 3600.0),
    "day": ("d", 86400.0),
}
# The default resolutions of image writers, which are no calibration.
PLACEHOLDER_RESOLUTIONS = (1, 72, 96)
METRES = {name: size for name, (_, size) in _LENGTHS.items()}
SECONDS = {name: size for name, (_, size) in _TIMES.items()}
SYMBOLS = {name: symbol for name, (symbol, _) in (_LENGTHS | _TIMES).items()}

_SPELLINGS = {symbol.casefold(): name for name, symbol in SYMBOLS.items()} | {
    "a": "angstrom",
    "um": "micrometer",
    "micron": "micrometer",
    "inches": "inch",
    "us": "microsecond",
    "msec": "millisecond",
    "sec": "second",
    "hr": "hour",
}
_NO_UNIT = ("", "pixel", "px", "frame", "reference frame")


def unit_named(text: object) -> str | None:
    """The unit that a file means by `text`. An unknown one is kept as it is."""
    if not isinstance(text, str):
        return None
    # ImageJ escapes what is not ASCII.
    plain = text.strip().replace("\\u00B5", "\N{MICRO SIGN}").replace("\\u00C5", "A")
    plain = plain.casefold().replace("metre", "meter")
    for spelling in (plain, plain.removesuffix("s")):
        if spelling in _NO_UNIT:
            return None
        if spelling in SYMBOLS or spelling in _SPELLINGS:
            return _SPELLINGS.get(spelling, spelling)
    return text
