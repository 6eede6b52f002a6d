"""Numbers and units as people type them, read exactly.

Text is what a user wrote, and a bare number in it has the field's usual unit. An `int` is a
value that was already read, in the model's unit, so stored definitions load unchanged.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from typing import Annotated

from pydantic import BeforeValidator, WithJsonSchema

from placement.model import NANOCORES_PER_CORE, NS_PER_MS

_NUMBER = re.compile(
    r"([+-]?(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]{1,3})?)\s*([^0-9.]*)"
)
_RATE_UNIT = re.compile(r"([kmgt]?)\s*(?:(?:b|bits?)(?:ps|/s|/sec)?)?", re.IGNORECASE)
_BYTES = re.compile(r"B(?![iI][tT])")
_NS_PER_UNIT = {
    "": NS_PER_MS,
    **dict.fromkeys(("ns", "nsec", "nanosecond", "nanoseconds"), 1),
    **dict.fromkeys(("us", "\u03bcs", "usec", "microsecond", "microseconds"), 1_000),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), NS_PER_MS),
    **dict.fromkeys(("s", "sec", "second", "seconds"), 1_000 * NS_PER_MS),
}
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12}
# Sums of the largest values must stay inside a solver's 64-bit integers.
_LARGEST = 10**15
_LONGEST_NUMBER = 100
_LONGEST_QUOTE = 60


def quote(text: str) -> str:
    """A user's text for a message: in quotes, on one line, and not too long."""
    return repr(text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "...")


def scalar(value: object) -> str:
    """The text of a single value."""
    if type(value) is not str and isinstance(value, dict | list | tuple):
        found = "a mapping" if isinstance(value, dict) else "a list"
        raise ValueError(f"expected a single value, found {found}; text with brackets needs quotes")
    if not (text := str(value).strip()):
        raise ValueError("has no value")
    return text


def _split_unit(text: str) -> tuple[Decimal, str]:
    if "," in text:
        raise ValueError(
            f"{quote(text)} has a comma, which could mark thousands or decimals; "
            "write digits and a point only, as in 1000 or 0.4"
        )
    if len(text) > _LONGEST_NUMBER or not (found := _NUMBER.fullmatch(text)):
        finite = "finite " if text.lower().strip("+-.") in ("nan", "inf", "infinity") else ""
        raise ValueError(f"{quote(text)} is not a {finite}number")
    return Decimal(found[1]), found[2]


def _plain_number(text: str) -> Decimal:
    number, unit = _split_unit(text)
    if unit:
        raise ValueError(f"{quote(text)} is not a plain number; leave out {quote(unit)}")
    return number


def _whole_number(text: str) -> Decimal:
    if text.isascii() and text.isdigit() and len(text) <= _LONGEST_NUMBER:
        return Decimal(text)
    number = _plain_number(text)
    if re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}", text):
        raise ValueError(
            f"the point in {quote(text)} could mark thousands or decimals; write digits only"
        )
    if number != number.to_integral_value():
        raise ValueError(f"{quote(text)} is not a whole number")
    return number


def _nanoseconds(text: str) -> Decimal:
    number, unit = _split_unit(text)
    if (scale := _NS_PER_UNIT.get(unit.casefold())) is None:
        raise ValueError(f"{quote(unit)} is not a unit of time; use s, ms, us or ns")
    return number * scale


def _bits_per_second(text: str) -> Decimal:
    number, unit = _split_unit(text)
    if _BYTES.search(unit):
        raise ValueError(f"the capital B in {quote(text)} means bytes; give bits, as in 4Mbps")
    if not (found := _RATE_UNIT.fullmatch(unit)):
        raise ValueError(f"{quote(unit)} is not a unit of bandwidth; use bps, kbps, Mbps or Gbps")
    return number * _PREFIXES[found[1].lower()]


def _nanocores(text: str) -> Decimal:
    return _plain_number(text) * NANOCORES_PER_CORE


# Large files repeat a few values many times.
@lru_cache(maxsize=1024)
def _read(convert: Callable[[str], Decimal], text: str) -> Decimal:
    return convert(text)


@dataclass(frozen=True, slots=True)
class Quantity:
    """Reads an integer in the model's unit, and keeps it in range."""

    convert: Callable[[str], Decimal]
    least: int = 0
    most: int = _LARGEST

    def __call__(self, value: object) -> int:
        text = scalar(value)
        exact = value if type(value) is int else _read(self.convert, text)
        if exact < 0:
            raise ValueError(f"must not be negative, and is {quote(text)}")
        if exact > self.most:
            limit = f"; the most is {self.most}" if self.convert is _whole_number else ""
            raise ValueError(f"{quote(text)} is too large{limit}")
        if exact == 0 and self.least:
            raise ValueError("must be more than zero")
        if (number := round(exact)) < self.least:
            raise ValueError(f"{quote(text)} is too small")
        return number


def whole(least: int, most: int) -> Quantity:
    """A reader of whole numbers in a range."""
    return Quantity(_whole_number, least, most)


def _ratio(value: object) -> Decimal:
    number = _plain_number(scalar(value))
    if not 0 <= number <= 1000:
        raise ValueError("must not be negative" if number < 0 else "is too large")
    return number


def _degrees(limit: int) -> Callable[[object], float]:
    def read(value: object) -> float:
        number = _plain_number(scalar(value))
        if abs(number) > limit:
            raise ValueError(f"must be from -{limit} to {limit} degrees")
        return float(number)

    return read


def _flag(value: object) -> bool:
    text = scalar(value)
    if text.lower() in ("true", "yes", "on", "y", "1"):
        return True
    if text.lower() in ("false", "no", "off", "n", "0"):
        return False
    raise ValueError(f"{quote(text)} is neither true nor false")


def _number_schema(example: object, **limits: int) -> WithJsonSchema:
    starts_with_a_number = r"^\s*\+?\.?[0-9][^,]*$"
    return WithJsonSchema(
        {"type": ["number", "string"], "pattern": starts_with_a_number, "examples": [example]}
        | limits
    )


read_rate = Quantity(_bits_per_second)

Duration = Annotated[
    int, BeforeValidator(Quantity(_nanoseconds)), _number_schema("0.4ms", minimum=0)
]
PositiveDuration = Annotated[
    int, BeforeValidator(Quantity(_nanoseconds, 1)), _number_schema("100ms", exclusiveMinimum=0)
]
Rate = Annotated[int, BeforeValidator(read_rate), _number_schema("4Mbps", minimum=0)]
PositiveRate = Annotated[
    int,
    BeforeValidator(Quantity(_bits_per_second, 1)),
    _number_schema("10Gbps", exclusiveMinimum=0),
]
Cores = Annotated[int, BeforeValidator(Quantity(_nanocores)), _number_schema(16, minimum=0)]
PositiveCores = Annotated[
    int, BeforeValidator(Quantity(_nanocores, 1)), _number_schema(0.01, exclusiveMinimum=0)
]
Users = Annotated[int, BeforeValidator(whole(1, 10**9)), _number_schema(300, minimum=1)]
Priority = Annotated[int, BeforeValidator(whole(0, 2**31 - 1)), _number_schema(10, minimum=0)]
SwitchPort = Annotated[int, BeforeValidator(whole(1, 0xFFFFFF00)), _number_schema(5, minimum=1)]
Ratio = Annotated[Decimal, BeforeValidator(_ratio), _number_schema(0.01, minimum=0)]
Latitude = Annotated[float, BeforeValidator(_degrees(90))]
Longitude = Annotated[float, BeforeValidator(_degrees(180))]
Flag = Annotated[bool, BeforeValidator(_flag)]
