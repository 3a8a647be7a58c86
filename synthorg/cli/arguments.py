"""JSON that was typed on the command line. It is passed on as typed, so no digit is lost."""

import json
import shlex
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import msgspec

from synthorg.errors import ConfigError, InvalidRequest, TooLarge


def json_text(text: str, label: str) -> bytes:
    try:
        data = text.strip().encode()
        msgspec.json.decode(data)
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        if text.lstrip().startswith(("{", "[", '"')):
            hint = str(error).removeprefix("JSON is malformed: ")
        else:
            hint = f"for a string, write {shlex.quote(json.dumps(text[:80]))}"
        raise ConfigError(f"{label} is not valid JSON: {text[:80]!r}; {hint}") from None
    return data


def typed_arguments(args: Sequence[str], kwargs: str | None) -> tuple[bytes, bytes]:
    positional = [json_text(text, f"argument {number}") for number, text in enumerate(args, 1)]
    named = b"{}" if kwargs is None else json_text(kwargs, "--kwargs")
    if not named.startswith(b"{"):
        raise ConfigError("""--kwargs: expected a JSON object, such as '{"size": 3}'""")
    return b"[%b]" % b",".join(positional), named


@contextmanager
def as_usage_errors(location: str = "") -> Iterator[None]:
    """Input that is refused before it is sent is wrong usage."""
    try:
        yield
    except (InvalidRequest, TooLarge) as error:
        raise ConfigError(f"{location}: {error}" if location else str(error)) from None
