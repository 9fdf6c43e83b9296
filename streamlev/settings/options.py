"""Settings defined once, for Python, command-line flags and TOML alike.

A parser takes a value as Python or TOML gives it, or the text typed after a flag. It returns the
canonical value, or raises `ValueError` with what it expected.
"""

import math
import numbers
import os
import re
import reprlib
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, Self, TypeAlias, TypeVar

from streamlev.errors import InputError, unknown
from streamlev.settings.limits import MAX_WHOLE_NUMBER, check_setting

T = TypeVar("T")
Kind = TypeVar("Kind", bound="Options")
Parser: TypeAlias = Callable[[Any], T]

_BYTE_PREFIXES = "kmgt"


def option(
    parse: Parser[Any], metavar: str, help: str, *, default: Any = None, repeated: bool = False
) -> Any:
    """A field of an `Options` class. A `repeated` flag hands its parser a tuple of texts."""
    metadata = {"parse": parse, "metavar": metavar, "help": help, "repeated": repeated}
    return field(default=default, metadata=metadata)


def checked(name: str, value: Any, parse: Parser[T]) -> T:
    """`value` as `parse` reads it, or an error that names the argument."""
    check_setting(name, value)
    try:
        return parse(value)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{name} must be {error}, not {value!r}") from None


@dataclass(frozen=True, kw_only=True)
class Options:
    """Frozen settings that parse and check their own fields. `None` means not given."""

    heading: ClassVar[str] = "Options"
    """The group in `--help` that their flags stand in."""

    def __post_init__(self) -> None:
        for setting in fields(self):
            if (value := getattr(self, setting.name)) is not None:
                parsed = checked(setting.name, value, setting.metadata["parse"])
                object.__setattr__(self, setting.name, parsed)

    @classmethod
    def or_default(cls, value: Self | None) -> Self:
        """What a caller passed for these settings, once it is known to be of this class."""
        if value is None:
            return cls()
        if not isinstance(value, cls):
            kind = cls.__name__
            raise InputError(
                f"{kind.lower()} must be a {kind}, as in {kind}({cls._example(value)}),"
                f" not {reprlib.repr(value)}"
            )
        return value

    @classmethod
    def _example(cls, value: object) -> str:
        """The keywords that someone who passed `value` probably meant."""
        if isinstance(value, Mapping):
            return ", ".join(f"{key}={setting!r}" for key, setting in value.items())
        for setting in fields(cls) if isinstance(value, str) else ():
            with suppress(ValueError):
                setting.metadata["parse"](value)
                return f"{setting.name}={value!r}"
        return ""

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> Self:
        """Build from keys spelled like fields (`max_error`) or like flags (`max-error`)."""
        names = [setting.name for setting in fields(cls)]
        given: dict[str, Any] = {}
        for key, value in values.items():
            name = key.replace("-", "_")
            if name not in names:
                raise unknown("key", key, names)
            if name in given:
                raise InputError(f"{name} is given twice")
            given[name] = value
        return cls(**given)

    def given(self) -> dict[str, Any]:
        """The fields that have a value."""
        values = {setting.name: getattr(self, setting.name) for setting in fields(self)}
        return {name: value for name, value in values.items() if value is not None}


def inherited(settings: Options, kind: type[Kind]) -> Kind:
    """The fields that `settings` inherit from `kind`, as an instance of it."""
    return kind(**{setting.name: getattr(settings, setting.name) for setting in fields(kind)})


def _real(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
        return math.nan
    try:
        parsed = float(value)
    except (ValueError, OverflowError):
        return math.nan
    return int(parsed) if parsed.is_integer() else parsed


def number(value: Any) -> float:
    parsed = _real(value)
    if not 0 <= parsed < math.inf:
        raise ValueError("a number, 0 or more")
    return parsed


def bound(value: Any) -> float:
    """A number, or infinity for `none`."""
    parsed = math.inf if isinstance(value, str) and value.lower() == "none" else _real(value)
    if not parsed >= 0:
        raise ValueError("a number, 0 or more, or 'none'")
    return parsed


def whole(least: int, most: int = MAX_WHOLE_NUMBER) -> Parser[int]:
    def parse(value: Any) -> int:
        parsed = _real(value)
        if not isinstance(parsed, int) or not least <= parsed <= most:
            is_open = most == MAX_WHOLE_NUMBER and not parsed > most
            limits = f"{least} or more" if is_open else f"from {least} to {most}"
            raise ValueError(f"a whole number, {limits}")
        return parsed

    return parse


def per_axis(parse_one: Parser[T]) -> Parser[T | tuple[T, ...]]:
    """One value, or one for each axis, such as `1,2,2`."""

    def parse(value: Any) -> T | tuple[T, ...]:
        if isinstance(value, str) and "," in value:
            value = value.split(",")
        try:
            if isinstance(value, Iterable) and not isinstance(value, str):
                return tuple(parse_one(item) for item in value)
            return parse_one(value)
        except ValueError as error:
            raise ValueError(f"{error}, or one for each axis") from None

    return parse


def choice(kind: str, choices: Iterable[str]) -> Parser[str]:
    """One of these lower-case names, typed in any case."""

    def parse(value: Any) -> str:
        if not isinstance(value, str) or value.lower() not in choices:
            raise unknown(kind, value, choices)
        return value.lower()

    return parse


def switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("true or false")
    return value


def text(value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise ValueError("text")
    return os.fsdecode(value)


def byte_size(value: Any) -> int:
    """Bytes, from a number or from text such as `2GB` or `512MiB`."""
    found = re.fullmatch(
        rf"\s*(\d+\.?\d*)\s*(?:([{_BYTE_PREFIXES}])(i?))?b?\s*", str(value).lower()
    )
    if not found:
        raise ValueError("a size such as 2GB")
    amount, prefix, binary = found.groups()
    power = _BYTE_PREFIXES.index(prefix) + 1 if prefix else 0
    count = float(amount) * (1 << 10 * power if binary else 1000**power)
    if math.isinf(count):
        raise ValueError("a size such as 2GB")
    return round(count)


def format_bytes(count: float) -> str:
    """A size that `byte_size` reads back, rounded up to three digits."""
    power = min(int(math.log10(max(count, 1))) // 3, len(_BYTE_PREFIXES))
    amount = count / 1000**power
    scale = 1 if amount >= 100 else 10 if amount >= 10 else 100
    unit = ("", "k", "M", "G", "T")[power]
    return f"{math.ceil(round(amount * scale, 6)) / scale:g}{unit}B"
