"""Files of tasks: JSON, JSON Lines and CSV. Every error names the line or the item."""

import csv
import io
import json
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import msgspec
from msgspec import Raw

from synthorg.cli.arguments import as_usage_errors
from synthorg.client.target import Entry
from synthorg.errors import ConfigError
from synthorg.quantities import parse_count, parse_duration, parse_list
from synthorg.tasks import validation
from synthorg.tasks.names import new_id
from synthorg.tasks.submission import parse_one
from synthorg.textfiles import decode_text, read_bytes

_DELIMITERS = ",;\t|"
_QUOTED = re.compile(r'"[^"]*"')
_THOUSANDS_OR_FRACTION = re.compile(r"\s*-?[1-9][0-9]{0,2}\.[0-9]{3}\s*")
_TYPED_OPTIONS: dict[str, Callable[[str], object]] = {
    **dict.fromkeys(("delay", "timeout", "backoff"), parse_duration),
    **dict.fromkeys(("max_attempts", "concurrency_limit", "tokens"), parse_count),
    "depends_on": parse_list,
}


class Row(NamedTuple):
    """A submission, and where in the file it is.

    `cells` is set for CSV, whose arguments are all text: to `decimal` if the user has said that a
    point in a number is a decimal point.
    """

    location: str
    entry: Entry
    cells: Literal["text", "decimal"] | None = None


def read_tasks(
    path: Path,
    name: str | None,
    defaults: Mapping[str, Any],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
) -> list[Row]:
    """Read and check a whole file. `-` is standard input. A task's own fields beat `defaults`."""
    source = "standard input" if str(path) == "-" else str(path)
    data = sys.stdin.buffer.read() if str(path) == "-" else read_bytes(path)
    text = decode_text(data, source, encoding, remedy="save it as UTF-8, or pass --encoding")
    suffix = path.suffix.lower()
    records: Iterator[tuple[str, dict[str, Any]]]
    cells: Literal["text", "decimal"] | None = None
    if suffix in (".json", ".jsonl", ".ndjson") or (
        suffix not in (".csv", ".tsv") and text.lstrip().startswith(("{", "["))
    ):
        items = _json_items(text, source, lines=suffix in (".jsonl", ".ndjson"))
        records = ((location, _json_fields(item, name, location)) for location, item in items)
    else:
        records = _csv_records(text, source, name, delimiter)
        cells = "decimal" if delimiter == ";" else "text"

    rows = []
    common = {**defaults, **({"name": name} if name else {})}
    for location, fields in records:
        with as_usage_errors(location):
            submission = parse_one(msgspec.json.encode(common | fields)).submission
        task_id = submission.id or new_id()
        body = msgspec.json.encode(common | fields | {"id": task_id})
        rows.append(Row(location, Entry(task_id, submission.name, body), cells))
    if not rows:
        raise ConfigError(f"{source} holds no tasks")
    return rows


def _json_items(text: str, source: str, *, lines: bool) -> Iterator[tuple[str, Raw]]:
    # Not `splitlines`, which also splits at characters that a JSON string may hold.
    filled = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()]
    if lines and filled and not _is_json(filled[0][1]) and _is_json(text):
        raise ConfigError(f"{source} is one JSON value over several lines; rename it to .json")
    if lines or (len(filled) > 1 and _is_json(filled[0][1])) or not filled:
        for number, line in filled:
            yield f"{source}, line {number}", _parse(line, source, number)
        return
    whole = _parse(text, source, 1)
    if bytes(whole).startswith(b"{"):
        fields = msgspec.json.decode(whole, type=dict[str, Raw])
        if list(fields) != ["tasks"]:
            yield source, whole
            return
        whole = fields["tasks"]
    with as_usage_errors(source):
        items = validation.decode(whole, list[Raw])
    for number, item in enumerate(items, 1):
        yield f"{source}, item {number}", item


def _is_json(text: str) -> bool:
    try:
        msgspec.json.decode(text, type=Raw)
    except (msgspec.DecodeError, RecursionError):
        return False
    return True


def _parse(text: str, source: str, first_line: int) -> Raw:
    data = text.encode()
    try:
        return msgspec.json.decode(data, type=Raw)
    except RecursionError:
        line, problem = 1, f"nested deeper than the limit of {validation.MAX_DEPTH} levels"
    except msgspec.DecodeError as error:
        found = re.search(r" \(byte (\d+)\)", str(error))
        line = data.count(b"\n", 0, int(found[1]) if found else len(data.rstrip())) + 1
        problem = str(error)[: found.start() if found else None].removeprefix("JSON is malformed: ")
        try:
            json.loads(text, parse_constant=_refuse_constant)
        except json.JSONDecodeError as lax:
            problem = f"{lax.msg} (column {lax.colno})" if lax.lineno == line else problem
        except (ValueError, RecursionError) as lax:
            problem = str(lax)
    raise ConfigError(f"{source}, line {first_line + line - 1}: not valid JSON: {problem}")


def _refuse_constant(word: str) -> None:
    raise ValueError(f"JSON has no {word}")


def _json_fields(item: Raw, name: str | None, location: str) -> dict[str, Any]:
    """With a handler's name, an item may also be just the arguments."""
    opening = bytes(memoryview(item)[:1])
    if opening == b"{":
        with as_usage_errors(location):
            fields = validation.decode(item, dict[str, Raw])
        is_submission = "args" in fields or "kwargs" in fields
        if name is None or is_submission:
            return {key: _read_option(key, raw, location) for key, raw in fields.items()}
        return {"kwargs": item}
    if name is None:
        raise ConfigError(
            f'{location}: expected a task such as {{"name": "add", "args": [1, 2]}}; '
            "for a file of arguments, name the handler: `task submit NAME --file ...`"
        )
    return {"args": item if opening == b"[" else [item]}


def _read_option(key: str, raw: Raw, location: str) -> object:
    """Read `"30s"`, `"a,b"` and `2.0` where a task's option is a duration, a list or a count."""
    if (read := _TYPED_OPTIONS.get(key)) is None:
        return raw
    text = str(raw, "utf-8")
    if text.startswith('"'):
        with as_usage_errors(location):
            text = validation.decode(raw, str)
    elif read is not parse_count or not text[0].isdigit():
        return raw
    try:
        return read(text)
    except ValueError as error:
        raise ConfigError(f"{location}: {key} {text[:80]!r}: {error}") from None


def _csv_records(
    text: str, source: str, name: str | None, delimiter: str | None
) -> Iterator[tuple[str, dict[str, Any]]]:
    rows = _csv_rows(text, source, delimiter)
    if (first := next(rows, None)) is None:
        return
    line, header = first[0], [cell.strip() for cell in first[1]]
    while not header[-1]:
        header.pop()
    for column_number, column in enumerate(header):
        if column and column in header[:column_number]:
            raise ConfigError(f"{source}, line {line}: there are two columns called {column!r}")
    if name is None and "name" not in header:
        if near := [each for each in header if each.lower() == "name"]:
            raise ConfigError(
                f"{source}, line {line}: the handler's column is 'name', not {near[0]!r}; rename "
                "it, or name the handler: `task submit NAME --file ...`"
            )
        raise ConfigError(
            f"{source}, line {line}: no column is called 'name'; add one, or name the handler: "
            "`task submit NAME --file ...`"
        )
    for number, cells in rows:
        location = f"{source}, line {number}"
        if len(cells) < len(header) or any(cell.strip() for cell in cells[len(header) :]):
            raise ConfigError(
                f"{location}: {len(cells)} cells, but the header on line {line} has {len(header)}"
                + ("; remove any title above the header" if len(header) == 1 else "")
            )
        if [cell.strip() for cell in cells[: len(header)]] == header and len(header) > 1:
            raise ConfigError(f"{location}: this repeats the header on line {line}; remove it")
        kwargs = {}
        for column_number, (column, cell) in enumerate(zip(header, cells, strict=False), 1):
            if column:
                kwargs[column] = cell
            elif cell.strip():
                raise ConfigError(
                    f"{location}: column {column_number} has a value, but no name on line {line}"
                )
        yield location, {"name": name or kwargs.pop("name").strip(), "kwargs": kwargs}


def _csv_rows(text: str, source: str, delimiter: str | None) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows that hold anything, each with the line on which it starts."""
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise ConfigError(f"{source}, line {line}: this is not a text file; save it as CSV")
    is_named = delimiter is not None
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    lines = [line for line in _QUOTED.sub("x", text[:65536]).split("\n") if line.strip(" ,;\t|")]
    delimiter = "\t" if delimiter in ("tab", r"\t") else delimiter or _delimiter(lines, source)
    # Spreadsheets write semicolons where the comma is the decimal sign, and 1.000 a thousand.
    points_are_ambiguous = delimiter == ";" and not is_named
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise ConfigError(f"--delimiter: expected one character or 'tab', got {delimiter!r}")
    spaced = bool(lines) and f"{delimiter} " in lines[0]
    csv.field_size_limit(validation.MAX_REQUEST_BYTES)
    reader = csv.reader(
        io.StringIO(text), delimiter=delimiter, strict=True, skipinitialspace=spaced
    )
    while True:
        start = reader.line_num + 1
        try:
            cells = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            problem = "a quote is never closed" if "end of data" in str(error) else error
            raise ConfigError(f"{source}, line {start}: not valid CSV: {problem}") from None
        if points_are_ambiguous and (
            cell := next(filter(_THOUSANDS_OR_FRACTION.fullmatch, cells), None)
        ):
            raise ConfigError(
                f"{source}, line {start}: the point in {cell.strip()} may mark thousands; remove "
                "such points, or pass --delimiter ';' if it is a decimal point"
            )
        if any(cell.strip() for cell in cells):
            yield start, cells


def _delimiter(lines: list[str], source: str) -> str:
    if not lines:
        return ","
    best = max(_DELIMITERS, key=lines[0].count)
    if best in lines[0]:
        return best
    for other in _DELIMITERS[1:]:
        if len(lines) > 2 and all(other in line for line in lines[1:-1]):
            raise ConfigError(
                f"{source}: the header has one column, but the lines below it hold {other!r}; "
                "remove any title above the header, or pass --delimiter"
            )
    return ","
