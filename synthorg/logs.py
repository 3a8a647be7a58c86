"""Structured logs on top of `logging`, so that a host program's own set-up applies to them."""

import json
import logging
import re
import sys
import time
from collections.abc import Mapping, MutableMapping
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

import structlog

#: Fields added to every line logged in this context, by SynthOrg or by a handler.
log_context: ContextVar[Mapping[str, object] | None] = ContextVar("log_context", default=None)

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_COLOURS = {"DEBUG": "2", "INFO": "32", "WARNING": "33", "ERROR": "31", "CRITICAL": "31"}


def printable(text: str, *, multiline: bool = False) -> str:
    """Spell out control characters, so that text cannot forge a line or steer a terminal."""
    if multiline:
        return "\n".join(printable(line.expandtabs(4)) for line in text.split("\n"))
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def get_logger(name: str) -> structlog.stdlib.BoundLogger:
    """Return a logger whose keyword arguments end up in the record's `fields`."""
    return structlog.stdlib.BoundLogger(
        logging.getLogger(name), [structlog.stdlib.filter_by_level, _to_record], {}
    )


def _to_record(_logger: object, _level: str, event: MutableMapping[str, Any]) -> dict[str, Any]:
    message, exc_info = event.pop("event"), event.pop("exc_info", None)
    return {"msg": message, "exc_info": exc_info, "extra": {"fields": event}}


def _fields(record: logging.LogRecord) -> dict[str, object]:
    own = getattr(record, "fields", None)
    return {**(log_context.get() or {}), **(own if isinstance(own, dict) else {})}


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, object] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "event": record.getMessage(),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line | _fields(record), default=str)


class _TextFormatter(logging.Formatter):
    def __init__(self, colour: bool) -> None:
        super().__init__()
        self._colour = colour

    def _paint(self, text: str, code: str) -> str:
        return f"\x1b[{code}m{text}\x1b[0m" if self._colour else text

    def format(self, record: logging.LogRecord) -> str:
        parts = [
            self._paint(time.strftime("%H:%M:%S", time.localtime(record.created)), "2"),
            self._paint(f"{record.levelname.lower():7}", _COLOURS.get(record.levelname, "0")),
            printable(record.getMessage()),
        ]
        for key, value in _fields(record).items():
            text = printable(str(value))
            parts.append(self._paint(f"{key}=", "2") + (f'"{text}"' if " " in text else text))
        line = " ".join(parts)
        if record.exc_info:
            trace = printable(self.formatException(record.exc_info), multiline=True)
            line += "".join(f"\n    {row}" for row in trace.split("\n"))
        return line


def configure_logging(level: str, form: str) -> None:
    """Send all logs to standard error, as `text` or as one `json` object a line."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        _JsonFormatter() if form == "json" else _TextFormatter(sys.stderr.isatty())
    )
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)
    # These log every request at INFO, and the protocol with its credentials at DEBUG.
    for name in ("httpx", "httpcore", "nats", "alembic", "asyncio", "uvicorn"):
        logging.getLogger(name).setLevel(logging.WARNING)
