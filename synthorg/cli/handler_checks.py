"""Check tasks against the handlers that workers have announced, before any is sent.

Only what every live worker would refuse is an error. What is merely doubtful is a warning.
"""

import collections
import contextlib
import inspect
import re
import types
import typing
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

import msgspec
from msgspec import Raw, Struct

from synthorg.cli import output
from synthorg.cli.taskfiles import Row
from synthorg.client import Client
from synthorg.client.target import Entry
from synthorg.errors import ConfigError, InvalidRequest, did_you_mean
from synthorg.quantities import is_ambiguous, parse_count, parse_duration, parse_list
from synthorg.serialization import announced
from synthorg.serialization.signature import Signature
from synthorg.tasks.views import Page

_MAX_WARNINGS = 10
_UNIONS = (typing.Union, types.UnionType)
_EXAMPLES = {
    date: "a date such as 2031-05-21",
    datetime: "a time such as 2031-05-21T09:00:00Z",
    timedelta: "a duration such as PT90S or, by name in a file, 90s",
}


class _Version(Struct):
    schema: Any = None


class AnnouncedHandler(Struct):
    """The part of `GET /handlers` that is needed here. The first release lists no `versions`."""

    name: str
    schema: Any = None
    workers: int = 0
    versions: list[_Version] = []


class _Call(Struct):
    args: list[Raw] | None = None
    kwargs: dict[str, Raw] | None = None


class _Doubt(NamedTuple):
    """Tasks with the same `subject` share one warning."""

    subject: str
    text: str


def check(client: Client, rows: Sequence[Row]) -> list[Row]:
    """Return the rows to send, and print any warnings. Raise `ConfigError` if one cannot run."""
    handlers = client.request("GET", "/handlers", shape=Page[AnnouncedHandler]).items
    checked, warnings = check_rows(handlers, rows)
    for warning in warnings[:_MAX_WARNINGS]:
        output.warn(warning)
    if warnings[_MAX_WARNINGS:]:
        output.warn(f"and {len(warnings) - _MAX_WARNINGS:,} more like these")
    return checked


def check_rows(
    handlers: Sequence[AnnouncedHandler], rows: Sequence[Row]
) -> tuple[list[Row], list[str]]:
    """Return the rows to send, and the warnings."""
    known = {handler.name: handler for handler in handlers}
    checks = {
        name: _HandlerCheck(known[name]) for name in {row.entry.name for row in rows} & set(known)
    }
    checked, errors = [], []
    doubts: dict[tuple[str, str], list[str]] = collections.defaultdict(list)
    for row in rows:
        name, place = row.entry.name, f"{row.location}: " if row.location else ""
        doubt: _Doubt | None = _Doubt("", "")
        try:
            if name in checks:
                row, doubt = checks[name].run(row)
            elif (name, "") not in doubts:
                hint = did_you_mean(name, known)
                doubt = _Doubt(
                    "", f"no worker has announced {name!r}, so its tasks will wait{hint}"
                )
        except ConfigError as error:
            errors.append(f"{place}{error}")
            continue
        checked.append(row)
        if doubt is not None:
            doubts[name, doubt.subject].append(place + doubt.text)
    if errors:
        raise ConfigError(f"{_first_of(errors)} (nothing was sent; --no-check sends it anyway)")
    return checked, [_first_of(texts) for texts in doubts.values()]


def _first_of(problems: list[str]) -> str:
    more = len(problems) - 1
    return problems[0] + (f" (and {output.count(more, 'more row')})" if more else "")


class _HandlerCheck:
    def __init__(self, handler: AnnouncedHandler) -> None:
        self._handler = handler
        schemas = [version.schema for version in handler.versions] or [handler.schema]
        self._exact = [_signature(schema, exact=True) for schema in schemas]
        self._strict = [_signature(schema, exact=False) for schema in schemas]
        self._types = _types_by_name(schemas, exact=False)
        self._exact_types = _types_by_name(schemas, exact=True)
        self._required = [
            set(schema.get("required", ())) if signature else set()
            for schema, signature in zip(schemas, self._strict, strict=True)
        ]

    def run(self, row: Row) -> tuple[Row, _Doubt | None]:
        name = self._handler.name
        call = msgspec.json.decode(row.entry.body, type=_Call)
        if call.kwargs and row.location:
            read = {key: self._read_text(key, raw, row) for key, raw in call.kwargs.items()}
            if any(read[key] is not raw for key, raw in call.kwargs.items()):
                call.kwargs = {key: raw for key, raw in read.items() if raw is not None}
                row = _with_kwargs(row, call.kwargs)
        problem = self._misfit(self._strict, call) or self._missing(call)
        if problem is None:
            return row, self._wrong_case(call)
        refusal = self._misfit(self._exact, call) or self._missing(call)
        if refusal is not None and self._handler.workers:
            raise ConfigError(f"{name}: {refusal.text}")
        cause = "if it is as last announced" if refusal else "unless it converts that itself"
        return row, _Doubt(problem.subject, f"{name} will fail, {cause}: {problem.text}")

    def _misfit(self, signatures: list[Signature | None], call: _Call) -> _Doubt | None:
        """Return the first version's objection, if every version has one."""
        args, kwargs = msgspec.json.encode(call.args), msgspec.json.encode(call.kwargs)
        errors = []
        for signature in signatures:
            try:
                if signature is not None:
                    signature.decode(args, kwargs)
                return None
            except InvalidRequest as error:
                errors.append(error)
        field = re.split(r"[.\[]", errors[0].field or "")[0]
        return _Doubt(field, self._explain(str(errors[0]), field, call))

    def _explain(self, message: str, field: str, call: _Call) -> str:
        schema = self._handler.schema
        rules = schema.get(announced.KEY, {}) if isinstance(schema, dict) else {}
        given = dict(zip(rules.get("positional", ()), call.args or (), strict=False))
        raw = (given | (call.kwargs or {})).get(field)
        if raw is None or field not in self._types:
            return message
        value = msgspec.json.decode(raw)
        shown = output.shorten(output.as_json(value), 80)
        message = re.sub(r", got `str`$|(?<=enum value) .*", "", message) + f": {shown}"
        for kind in map(_without_none, self._types[field]):
            if kind in _EXAMPLES:
                return f"{field}: expected {_EXAMPLES[kind]}: {shown}"
            if typing.get_origin(kind) is typing.Literal:
                choices = [str(each) for each in typing.get_args(kind)]
                expected = f"; expected one of {output.shorten(', '.join(choices), 200)}"
                return message + (did_you_mean(str(value), choices) or expected)
            if kind in (int, float) and re.fullmatch(r"[-+0-9.]+,[0-9.,]+", str(value).strip()):
                return f"{message}; a comma in a number is ambiguous, so write 50000 or 0.5"
        return message

    def _missing(self, call: _Call) -> _Doubt | None:
        """A schema that says nothing of positions still shows what a call by name lacks."""
        missing = [required - set(call.kwargs or ()) for required in self._required]
        if call.args or not all(missing):
            return None
        return _Doubt(field := min(missing[0]), f"{field}: this argument is required")

    def _wrong_case(self, call: _Call) -> _Doubt | None:
        """A handler with `**kwargs` takes `Width`, and leaves its `width` at the default."""
        for key in call.kwargs or ():
            if key not in self._types and key.lower() in self._types:
                text = f"{self._handler.name} gets {key!r} in its **kwargs"
                return _Doubt(key, text + did_you_mean(key, self._types))
        return None

    def _read_text(self, key: str, raw: Raw, row: Row) -> Raw | None:
        """Turn text that a worker would refuse or misread into what was meant. None omits it."""
        kinds = self._exact_types.get(key, set())
        if len(kinds) != 1 or kinds == {str} or not bytes(raw).startswith(b'"'):
            return raw
        [kind], text = kinds, msgspec.json.decode(raw).strip()
        try:
            is_count = set(map(_without_none, self._types[key])) == {int}
            if is_count and row.cells != "decimal" and is_ambiguous(text):
                parse_count(text)
            if not text:
                has_default = not any(key in required for required in self._required)
                is_refused = kind is not Any and typing.get_origin(kind) not in _UNIONS
                return None if row.cells and has_default and is_refused else raw
            value = _typed_value(text, _without_none(kind), is_cell=bool(row.cells))
        except ValueError as error:
            raise ConfigError(f"{self._handler.name}: {key}: {error}") from None
        return raw if value is None else Raw(msgspec.json.encode(value))


def _typed_value(text: str, kind: Any, *, is_cell: bool) -> object:
    """Read `30s` or `a,b`, or return None if the text is for the worker to read."""
    if kind is timedelta and not text.upper().lstrip("+-").startswith("P"):
        try:
            return timedelta(seconds=parse_duration(text))
        except OverflowError:
            return None
    if not is_cell or typing.get_origin(kind) is not list or text.startswith("["):
        return None
    if typing.get_args(kind)[0] in (int, float):
        if is_ambiguous(text) and "," in text:
            raise ValueError(f"{text} is ambiguous; write the list in brackets")
        with contextlib.suppress(msgspec.DecodeError):
            return msgspec.json.decode(f"[{text}]")
    return parse_list(text)


def _types_by_name(schemas: list[Any], *, exact: bool) -> dict[str, set[Any]]:
    """Return the types that a handler's versions give each parameter."""
    found: dict[str, set[Any]] = {}
    for schema in schemas:
        if function := announced.rebuild(schema, exact=exact):
            for each in inspect.signature(function).parameters.values():
                if each.name in schema["properties"]:
                    found.setdefault(each.name, set()).add(each.annotation)
    return found


def _signature(schema: Any, *, exact: bool) -> Signature | None:
    function = announced.rebuild(schema, exact=exact)
    return Signature(function, {}) if function else None


def _without_none(annotation: Any) -> Any:
    members = typing.get_args(annotation)
    if typing.get_origin(annotation) in _UNIONS and len(members) == 2 and type(None) in members:
        annotation = next(each for each in members if each is not type(None))
    is_annotated = typing.get_origin(annotation) is typing.Annotated
    return typing.get_args(annotation)[0] if is_annotated else annotation


def _with_kwargs(row: Row, kwargs: dict[str, Raw]) -> Row:
    fields = msgspec.json.decode(row.entry.body, type=dict[str, Raw])
    body = msgspec.json.encode({**fields, "kwargs": kwargs})
    return row._replace(entry=Entry(row.entry.id, row.entry.name, body))
