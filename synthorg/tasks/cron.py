"""Cron expressions: their spellings, and their times in a zone whose clocks change.

cronsim matches times on a clock with no zone. Its own handling of zones differs between five
fields and six, and misses changes of half an hour.
"""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError

from synthorg.errors import did_you_mean

_NICKNAMES = {
    "@minutely": "* * * * *",
    "@hourly": "0 * * * *",
    "@daily": "0 0 * * *",
    "@midnight": "0 0 * * *",
    "@weekly": "0 0 * * 0",
    "@monthly": "0 0 1 * *",
    "@yearly": "0 0 1 1 *",
    "@annually": "0 0 1 1 *",
}
_DAYS = "SUNDAY MONDAY TUESDAY WEDNESDAY THURSDAY FRIDAY SATURDAY"
_MONTHS = "JANUARY FEBRUARY MARCH APRIL MAY JUNE JULY AUGUST SEPTEMBER OCTOBER NOVEMBER DECEMBER"
#: Each field's name, its lowest and highest value, and the words for its values.
_FIELDS = (
    ("second", 0, 59, ""),
    ("minute", 0, 59, ""),
    ("hour", 0, 23, ""),
    ("day-of-month", 1, 31, ""),
    ("month", 1, 12, _MONTHS),
    ("day-of-week", 0, 7, _DAYS),
)
_ORDER = "minute hour day-of-month month day-of-week, with or without seconds in front"
_EPOCH = datetime(1970, 1, 1)  # noqa: DTZ001
_DAY = 86400


def normalize(expression: str) -> str:
    """Return the expression as six fields of numbers, or raise `ValueError` with the reason."""
    text = expression.strip()
    if text.startswith("@"):
        text = _expand_nickname(text.lower())
    fields = re.sub(r",\s+", ",", text).upper().split()
    may_be_quartz = len(fields) == 7 or (len(fields) == 6 and "?" in fields)
    if len(fields) == 7 and fields.pop() != "*":
        raise ValueError(f"a seventh field, for the year, can only be *; expected {_ORDER}")
    if len(fields) not in (5, 6):
        raise ValueError(f"expected five or six fields: {_ORDER}")
    fields = ["0", *fields][-6:]
    if any("?" in fields[index] for index in (0, 1, 2, 4)):
        raise ValueError(f"? stands only for a day, and there is no year; expected {_ORDER}")
    if may_be_quartz and re.search(r"(?<![#/0-9])[0-9]", fields[5]):
        raise ValueError(
            "the day-of-week is ambiguous, since 1 is Sunday in Quartz and Monday in cron; "
            "write its name, such as MON"
        )
    plain = " ".join(_normalize_field(text, index) for index, text in enumerate(fields))
    try:
        CronSim(plain, _EPOCH)
    except CronSimError as error:
        name = str(error).removeprefix("Bad ")
        for (known, low, high, _), field in zip(_FIELDS, fields, strict=True):
            if name == known:
                raise ValueError(f"{field} does not fit the {name} ({low} to {high})") from None
        raise ValueError(str(error)) from None
    return plain


def _expand_nickname(text: str) -> str:
    if text == "@reboot":
        raise ValueError("@reboot names no time; use @app.on_startup for work at a worker's start")
    if text.startswith("@every"):
        raise ValueError("@every takes a duration of 0.1s or more, such as 30s, 5m or 1h30m")
    if text not in _NICKNAMES:
        known = f"; there are {', '.join(_NICKNAMES)} and @every"
        raise ValueError(f"there is no such name{did_you_mean(text, _NICKNAMES) or known}")
    return _NICKNAMES[text]


def _normalize_field(text: str, index: int) -> str:
    _, low, high, words = _FIELDS[index]

    def number(found: re.Match[str]) -> str:
        for value, word in enumerate(words.split(), low):
            if word.startswith(found[0]):
                return str(value)
            if found[0] == f"{word[:3]}L":
                return f"{value}L"
        return found[0]

    terms = []
    for term in re.sub("[A-Z]{3,}", number, "*" if text == "?" else text).split(","):
        # A range such as FRI-MON or 22-2 goes on past the end.
        ends = re.fullmatch("([0-9]+)-([0-9]+)", term)
        wraps = ends and int(ends[1]) > int(ends[2])
        terms += [f"{ends[1]}-{high}", f"{low}-{ends[2]}"] if ends and wraps else [term]
    return ",".join(terms)


def oversized_step(expression: str) -> str | None:
    """Explain a step such as `*/90`, which cron takes, but not as the interval that it seems."""
    for (name, low, high, _), field in zip(_FIELDS, normalize(expression).split(), strict=True):
        if (step := re.fullmatch(r"\*/([0-9]+)", field)) and int(step[1]) > high - low + 1:
            return f"{field} matches only the {name} {low}, since a step ends with its field"
    return None


def ticks_after(expression: str, zone: ZoneInfo, moment: float) -> Iterator[float]:
    """Yield the times after `moment` at which the expression fires."""
    plain = normalize(expression)
    _, minute, hour, *_ = plain.split()
    # As in Debian's cron, a wildcard follows real time, and any other time is kept once a day.
    if "*" in (minute[0], hour[0]) or len(CronSim(plain, _EPOCH).hours) == 24:
        return _each_match(plain, zone, int(moment))
    return _each_fixed_time(plain, zone, int(moment))


def _each_match(plain: str, zone: ZoneInfo, moment: int) -> Iterator[int]:
    """Yield every instant at which the clock shows a matching time."""
    offset = _offset(zone, moment)
    while True:
        checked = moment if _offset(zone, moment) == offset else moment + 1
        for shown in CronSim(plain, _EPOCH + timedelta(seconds=moment + offset)):
            tick = int((shown - _EPOCH).total_seconds()) - offset
            if (change := _first_change(zone, checked, tick)) is not None:
                moment, offset = change - 1, _offset(zone, change)
                break
            yield (checked := tick)
        else:
            return


def _each_fixed_time(plain: str, zone: ZoneInfo, moment: int) -> Iterator[int]:
    """Yield a repeated time at its first pass, and a skipped one at the change."""
    for shown in CronSim(plain, _EPOCH + timedelta(seconds=moment + _offset(zone, moment))):
        tick, other = (int(shown.replace(tzinfo=zone, fold=fold).timestamp()) for fold in (0, 1))
        if other < tick:
            tick = _first_change(zone, other, tick) or tick
        if tick > moment:
            yield (moment := tick)


def _offset(zone: ZoneInfo, moment: int) -> int:
    return int((datetime.fromtimestamp(moment, zone).utcoffset() or timedelta()).total_seconds())


def _first_change(zone: ZoneInfo, start: int, end: int) -> int | None:
    """Return the first second after `start`, up to `end`, that has another offset."""
    offset = _offset(zone, start)
    for before in range(start, end, _DAY):
        after = min(before + _DAY, end)
        if _offset(zone, after) != offset:
            while after - before > 1:
                middle = (before + after) // 2
                is_same = _offset(zone, middle) == offset
                before, after = (middle, after) if is_same else (before, middle)
            return after
    return None
