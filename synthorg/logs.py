"""Structured logs on top of `logging`, so that a host program's own set-up applies to them."""

import functools
import io
import json
import logging
import re
import sys
import time
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

#: Fields added to every line logged in this context, by SynthOrg or by a handler.
log_context: ContextVar[Mapping[str, object] | None] = ContextVar("log_context", default=None)

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_COLOURS = {"DEBUG": "2", "INFO": "32", "WARNING": "33", "ERROR": "31", "CRITICAL": "31"}
_OWN_LOGGERS = ("synthorg", "synthorg_api", "synthorg_workers")
_KEPT_ENABLED = (*_OWN_LOGGERS, "asyncio", "uvicorn")
#: What a record has without `extra=`. uvicorn adds the last.
_RECORD_ATTRIBUTES = {*vars(logging.makeLogRecord({})), "message", "asctime", "color_message"}
#: Fields of several lines, which follow the others.
_BLOCKS = ("exception", "stack")
_LINE_KEYS = ("time", "level", "logger", "pid", "event", *_BLOCKS)


def printable(text: str, *, multiline: bool = False) -> str:
    """Spell out control characters, so that text cannot forge a line or steer a terminal."""
    if multiline:
        return "\n".join(printable(line.expandtabs(4)) for line in text.split("\n"))
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


class _Details(str):
    """The end of a message that spells its fields out, for formatters that do not know of them."""

    __slots__ = ()


class FieldLogger:
    """A logger whose keyword arguments end up in the record's `fields`."""

    def __init__(self, logger: logging.Logger, fields: Mapping[str, object]) -> None:
        self.name = logger.name
        self._logger = logger
        self._fields = fields
        self.debug = functools.partial(self._log, logging.DEBUG)
        self.info = functools.partial(self._log, logging.INFO)
        self.warning = functools.partial(self._log, logging.WARNING)
        self.error = functools.partial(self._log, logging.ERROR)
        self.exception = functools.partial(self._log, logging.ERROR, exc_info=True)

    def _log(self, level: int, message: str, /, exc_info: Any = None, **fields: Any) -> None:
        if not self._logger.isEnabledFor(level):
            return
        fields = {**self._fields, **fields}
        details: tuple[_Details, ...] = ()
        if _console is not None and _console.is_shared:
            message = printable(message).replace("%", "%%") + "%s"
            details = (_Details(_as_text(fields, lambda key: key)),)
        extra = {"fields": fields}
        self._logger.log(level, message, *details, exc_info=exc_info, extra=extra, stacklevel=2)


def get_logger(name: str, **fields: object) -> FieldLogger:
    """These fields are added to each of its records."""
    return FieldLogger(logging.getLogger(name), fields)


def _message(record: logging.LogRecord) -> str:
    if isinstance(record.args, tuple) and record.args and isinstance(record.args[0], _Details):
        return str(record.msg) % ""
    return record.getMessage()


def _fields(record: logging.LogRecord) -> dict[str, object]:
    """Return the context's fields, then those of `extra=`, then those of a structured logger."""
    extra = {key: value for key, value in vars(record).items() if key not in _RECORD_ATTRIBUTES}
    own = extra.pop("fields") if isinstance(extra.get("fields"), dict) else {}
    named = {f"extra_{key}" if key in _LINE_KEYS else str(key): each for key, each in extra.items()}
    return {**(log_context.get() or {}), **named, **own}


def _as_text(fields: Mapping[str, object], paint: Callable[[str], str]) -> str:
    line = ""
    for key, value in fields.items():
        if key not in _BLOCKS:
            text = printable(str(value))
            line += f" {paint(printable(f'{key}='))}" + (f'"{text}"' if " " in text else text)
    for key in _BLOCKS:
        if key in fields:
            rows = printable(str(fields[key]), multiline=True).split("\n")
            line += "".join(f"\n    {row}" for row in rows)
    return line


class _Formatter(logging.Formatter):
    def _all_fields(self, record: logging.LogRecord) -> dict[str, object]:
        fields = _fields(record)
        if record.exc_info:
            fields["exception"] = self.formatException(record.exc_info)
        if record.stack_info:
            fields["stack"] = record.stack_info
        return fields


class _JsonFormatter(_Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line: dict[str, object] = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "event": _message(record),
        } | self._all_fields(record)
        try:
            return json.dumps(line, default=str, allow_nan=False)
        except (TypeError, ValueError):
            return json.dumps({key: _for_json(value) for key, value in line.items()}, default=str)


def _for_json(value: object) -> object:
    try:
        json.dumps(value, default=str, allow_nan=False)
    except (TypeError, ValueError):
        return repr(value)
    return value


class _TextFormatter(_Formatter):
    def __init__(self, colour: bool) -> None:
        super().__init__()
        self._colour = colour

    def _paint(self, text: str, code: str = "2") -> str:
        return f"\x1b[{code}m{text}\x1b[0m" if self._colour else text

    def format(self, record: logging.LogRecord) -> str:
        parts = [
            self._paint(time.strftime("%H:%M:%S", time.localtime(record.created))),
            self._paint(f"{record.levelname.lower():7}", _COLOURS.get(record.levelname, "0")),
            printable(_message(record)),
        ]
        return " ".join(parts) + _as_text(self._all_fields(record), self._paint)


class TaskFilter(logging.Filter):
    """Put this on a handler of your own to give its records `task_id`, `attempt` and `trace_id`.

    Outside a task each is "-", so that a format such as `"%(task_id)s %(message)s"` always works.
    """

    def filter(self, record: logging.LogRecord) -> bool:
        fields = _fields(record)
        for key in ("task_id", "attempt", "trace_id"):
            setattr(record, key, fields.get(key, "-"))
        return True


class _Console(logging.StreamHandler):  # type: ignore[type-arg]
    """Standard error. Beside an app, it writes only what none of the app's handlers shows."""

    def __init__(self, level: str, form: str) -> None:
        super().__init__(sys.stderr)
        self.form = form
        self.setFormatter(self.formatter_for(sys.stderr))
        self.configured_level = level.upper()
        #: Whether an app runs in this process, and whether the level wins over that app's own.
        self.is_shared = self.forces_level = False

    def formatter_for(self, stream: Any) -> logging.Formatter:
        if self.form == "json":
            return _JsonFormatter()
        return _TextFormatter(stream in (sys.stdout, sys.stderr) and stream.isatty())

    def handle(self, record: logging.LogRecord) -> bool:
        return not (self.is_shared and self._is_shown_by_app(record)) and super().handle(record)

    def _is_shown_by_app(self, record: logging.LogRecord) -> bool:
        logger: logging.Logger | None = logging.getLogger(record.name)
        while logger is not None:
            for handler in logger.handlers:
                if handler is not self and record.levelno >= handler.level and _may_show(handler):
                    return True
            logger = logger.parent if logger.propagate else None
        return False


def _may_show(handler: logging.Handler) -> bool:
    """Whether its lines may reach the console. One of an unknown kind is taken to."""
    from logging.handlers import HTTPHandler, SMTPHandler, SocketHandler, SysLogHandler

    remote = (HTTPHandler, SMTPHandler, SocketHandler, SysLogHandler)
    if isinstance(handler, logging.FileHandler):
        return handler.baseFilename in ("/dev/stdout", "/dev/stderr")
    is_exporter = type(handler).__module__.startswith(("opentelemetry.", "sentry_sdk."))
    return not (is_exporter or isinstance(handler, (logging.NullHandler, *remote)))


_console: _Console | None = None
_basic_config = logging.basicConfig


def configure_logging(level: str, form: str) -> None:
    """Send all logs to standard error, as `text` or as one `json` object a line."""
    global _console
    _console = _Console(level, form)
    _basic_config(level=level.upper(), handlers=[_console], force=True)
    # These log every request at INFO, and the protocol with its credentials at DEBUG.
    for name in ("httpx", "httpcore", "nats", "alembic", "asyncio", "uvicorn"):
        logging.getLogger(name).setLevel(logging.WARNING)


def share_logging(*, force_level: bool) -> None:
    """Let the set-up of an app, which is about to be imported, apply over `configure_logging`."""
    if _console is None:
        return
    _console.is_shared, _console.forces_level = True, force_level
    # For when the app removes every handler, or quietens the root logger.
    logging.lastResort = _console
    for name in _OWN_LOGGERS:
        logging.getLogger(name).setLevel(_console.configured_level)
    # `basicConfig` does nothing while the root has a handler. But with none there, the first bare
    # `logging.info(...)` would call it, and so change the format of all that follows.
    logging.basicConfig = _basic_config_for_app
    # Into a file or a pipe, prints would wait in a buffer that is lost when a process is killed.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(line_buffering=True)


@functools.wraps(_basic_config)
def _basic_config_for_app(**options: Any) -> None:
    root = logging.getLogger()
    if _console is not None:
        root.removeHandler(_console)
    if options.get("handlers") is not None:
        options["handlers"] = list(options["handlers"])
    kept = [*root.handlers, *(each for each in options.get("handlers") or () if each.formatter)]
    _basic_config(**options)
    if _console is not None and not options.keys() & {"format", "datefmt", "style"}:
        for handler in root.handlers:
            if handler not in kept and isinstance(handler, logging.StreamHandler):
                handler.setFormatter(_console.formatter_for(handler.stream))
    reassert_logging()


def reassert_logging() -> None:
    """Undo what an app's set-up does to the worker's own logs without naming them."""
    if _console is None or not _console.is_shared:
        return
    # `dictConfig` and `fileConfig` disable every logger that they are not told of.
    for name, logger in list(logging.root.manager.loggerDict.items()):
        if isinstance(logger, logging.Logger) and name.partition(".")[0] in _KEPT_ENABLED:
            logger.disabled = False
    if _console.forces_level:
        logging.getLogger().setLevel(_console.configured_level)
