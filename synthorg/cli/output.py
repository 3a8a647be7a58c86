"""Printing for people and for programs. Users' text is never markup or a control sequence."""

import json
import os
import re
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, TypeVar

import msgspec
from rich.cells import cell_len
from rich.console import Console
from rich.text import Text

from synthorg.errors import ConfigError, SynthOrgError
from synthorg.logs import printable
from synthorg.tasks.views import Page

T = TypeVar("T")

_COLOURS = {
    "completed": "green",
    "ok": "green",
    "running": "cyan",
    "retrying": "yellow",
    "paused": "yellow",
    "warning": "yellow",
    "failed": "red",
    "cancelled": "dim",
    "skipped": "dim",
}
# What JSON leaves unescaped, and a terminal would obey.
_UNSAFE = re.compile("[\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069]")
_NOT_ASCII = re.compile("[^\x00-\x7e]")
_LONGEST_CELL = 120
_NARROWEST_LAST_COLUMN = 12


def console(*, stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def as_json(value: object, *, indent: int = 0) -> str:
    text = msgspec.json.format(msgspec.json.encode(value), indent=indent).decode()
    unsafe = _UNSAFE if "utf" in sys.stdout.encoding.lower() else _NOT_ASCII
    return unsafe.sub(lambda found: json.dumps(found[0])[1:-1], text)


def print_json(value: object) -> None:
    print(as_json(value, indent=2))


def say(text: str) -> None:
    """Print one line of the command's output."""
    print(printable(text), flush=True)


def note(text: str) -> None:
    """Print one line that is not part of the output."""
    print(printable(text), file=sys.stderr, flush=True)


def warn(text: str) -> None:
    note(f"warning: {text}")


def coloured(word: str) -> Text:
    return Text(printable(word), _COLOURS.get(word, ""))


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]], *, empty: str) -> None:
    """Print a line a row. In a narrow terminal only the last column is cut, so ids stay whole."""
    cells = [[_cell(value) for value in row] for row in rows]
    if not cells:
        return say(empty)
    lines = [[Text(column.upper(), "bold") for column in columns], *cells]
    widths = [max(cell_len(line[at].plain) for line in lines) for at in range(len(columns))]
    out = console()
    if out.is_terminal:
        available = out.width - sum(widths[:-1]) - 2 * len(widths[:-1])
        widths[-1] = min(widths[-1], max(available, _NARROWEST_LAST_COLUMN))
    for line in lines:
        for cell, width in zip(line, widths, strict=True):
            cell.truncate(width, overflow="ellipsis", pad=True)
        joined = Text("  ").join(line)
        joined.rstrip()
        out.print(joined, soft_wrap=True)
    return None


def print_fields(fields: Mapping[str, object]) -> None:
    """Print names and values, leaving out those that are None."""
    shown = {name: value for name, value in fields.items() if value is not None}
    width, out = max(map(len, shown)), console()
    for name, value in shown.items():
        text = value if isinstance(value, Text) else Text(printable(str(value)))
        out.print(Text.assemble((name.ljust(width + 2), "bold"), text), soft_wrap=True)


def print_block(text: str) -> None:
    print("\n" + printable(text.rstrip(), multiline=True))


def _cell(value: object) -> Text:
    if isinstance(value, Text):
        return value
    if isinstance(value, int) and not isinstance(value, bool):
        return Text(f"{value:,}")
    if value is None or value == "":
        return Text("-", "dim")
    return Text(printable(shorten(str(value), _LONGEST_CELL)))


def shorten(text: str, length: int) -> str:
    return text if len(text) <= length else text[: length - 1] + "…"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def duration(seconds: float) -> str:
    for unit, size in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 1 else f"{seconds * 1000:.0f} ms"


def ago(moment: datetime | None) -> str | None:
    if moment is None:
        return None
    seconds = (datetime.now(UTC) - moment).total_seconds()
    if abs(seconds) < 1:
        return "now"
    return f"{duration(seconds)} ago" if seconds > 0 else f"in {duration(-seconds)}"


def local_time(moment: datetime | None) -> str | None:
    if moment is None:
        return None
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S %Z} ({ago(moment)})"


def collect(fetch: Callable[..., Page[T]], limit: int | None = None, **filters: Any) -> Page[T]:
    """Follow a list's pages until `limit` items, or all of them, are in hand."""
    page: Page[T] = Page([])
    while True:
        page_size = 1000 if limit is None else min(1000, limit - len(page.items))
        part = fetch(limit=page_size, cursor=page.next_cursor, **filters)
        page.items += part.items
        page.next_cursor = part.next_cursor
        if page.next_cursor is None or (limit is not None and len(page.items) >= limit):
            return page


def note_more(page: Page[Any]) -> None:
    if page.next_cursor is not None:
        note(f"These are the newest {len(page.items):,}; --limit shows more.")


def assume_yes(yes: bool) -> bool:
    return yes or os.environ.get("SYNTHORG_YES", "").lower() not in ("", "0", "false", "no")


def confirm(question: str, yes: bool) -> None:
    """Return if the answer is yes, and otherwise end the command."""
    if assume_yes(yes):
        return
    if not sys.stdin.isatty():
        raise ConfigError(f"{question} There is no terminal to ask in; pass --yes")
    print(f"{printable(question)} [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise SynthOrgError("nothing was changed")
