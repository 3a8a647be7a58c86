"""Durations, numbers and lists, as people type them in settings, flags and files.

Each function raises `ValueError` for text that it cannot read, or that can be read in two ways.
The message repeats the text only if it is a number, since a misplaced value may be a secret.
"""

import math
import re
from decimal import Decimal

_UNITS = {
    name: Decimal(seconds)
    for seconds, names in (
        ("0.000001", "us µs"),
        ("0.001", "ms msec millisecond milliseconds"),
        ("1", "s sec secs second seconds"),
        ("60", "m min mins minute minutes"),
        ("3600", "h hr hrs hour hours"),
        ("86400", "d day days"),
        ("604800", "w wk week weeks"),
    )
    for name in names.split()
}
_AMOUNT = r"(?:[0-9]{1,20}(?:\.[0-9]{1,20})?|\.[0-9]{1,20})"
_PART = re.compile(rf"({_AMOUNT})\s*([A-Za-zµ]+)\s*")
_ISO = re.compile(
    rf"P(?:({_AMOUNT})W)?(?:({_AMOUNT})D)?(?:T(?:({_AMOUNT})H)?(?:({_AMOUNT})M)?(?:({_AMOUNT})S)?)?"
)
_CLOCK = re.compile(r"([0-9]{1,9}):([0-5][0-9]):([0-5][0-9](?:\.[0-9]+)?)")
_HALF_A_CLOCK = re.compile(r"([0-9]{1,9}):([0-5][0-9])")
_ONE_SEPARATOR = re.compile(r"([-+]?[1-9][0-9]{0,2})([.,])([0-9]{3})")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([.,'\u2019 \xa0\u202f])[0-9]{3}(?:\1[0-9]{3})*")
_DECIMAL_COMMA = re.compile(r"[-+]?[0-9]{1,20},[0-9]{1,20}")


def is_ambiguous(text: str) -> bool:
    """Whether the point or comma in a number such as `50.000` may mark thousands or a fraction."""
    return _ONE_SEPARATOR.fullmatch(text.strip()) is not None


def parse_count(text: str) -> int:
    """Read a whole number, such as `50000`, `50_000` or `1e6`. A leading zero is not octal."""
    for base in (10, 0):
        try:
            return int(text, base)
        except ValueError:
            continue
    number = parse_number(text, "a whole number (an integer)")
    if not number.is_integer():
        raise ValueError(f"expected a whole number (an integer), not {number}")
    return int(number)


def parse_number(text: str, expected: str = "a number") -> float:
    """Read a number that may be in the thousands, so that `1.500` is refused as ambiguous."""
    text = text.strip()
    if found := _ONE_SEPARATOR.fullmatch(text):
        fraction = f"{found[1]}.{found[3]}".rstrip("0").rstrip(".")
        other = f"{fraction}0" if is_ambiguous(fraction) else fraction
        raise ValueError(f"{text} is ambiguous; write {found[1]}{found[3]} or {other}")
    if found := _GROUPED.fullmatch(text):
        text = text.replace(found[1], "")
    elif _DECIMAL_COMMA.fullmatch(text):
        raise ValueError(f"{text} has a comma; write {text.replace(',', '.')} for a fraction")
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"expected {expected}")
    return number


def parse_duration(text: str, unit: str = "seconds") -> float:
    """Read `30s`, `1h30m`, `2 days`, `PT5M` or `01:30:00`, and return it in `unit`.

    A bare number is in `unit` already.
    """
    text = text.strip()
    if found := _HALF_A_CLOCK.fullmatch(text):
        first, second = int(found[1]), int(found[2])
        raise ValueError(f"{text} is ambiguous; write {first}h{second}m or {first}m{second}s")
    if parts := _parts(text):
        return float(sum(Decimal(amount) * _UNITS[name] for amount, name in parts) / _UNITS[unit])
    if re.fullmatch(f"{_AMOUNT}|inf", text):
        # Milliseconds are often written out, so 1.500 is a fraction here.
        return float(text)
    return parse_number(text, f"a number of {unit}, or a duration such as 30s, 5m, 1h30m or 7d")


def _parts(text: str) -> list[tuple[str, str]]:
    """Split a duration into amounts and units. There are none if it is not one."""
    if found := _CLOCK.fullmatch(text):
        return list(zip(found.groups(), "hms", strict=True))
    if found := _ISO.fullmatch(text):
        return [each for each in zip(found.groups(), "wdhms", strict=True) if each[0]]
    if len(text) > 200 or _PART.sub("", text):
        return []
    written = _PART.findall(text)
    if [name for _, name in written] == ["M"]:
        amount = written[0][0]
        raise ValueError(f"{amount}M is ambiguous; write {amount}m for minutes, or months as days")
    parts = [(amount, name.lower()) for amount, name in written]
    return parts if all(name in _UNITS for _, name in parts) else []


def parse_list(text: str) -> list[str]:
    """Read `a,b`. Spaces around an item, and empty items, are dropped."""
    return [item.strip() for item in text.split(",") if item.strip()]
