"""Finding bytes that would not come back as they went.

JSON has only text for them. A reader cannot tell that text from a string where an annotation
allows both, and a pydantic model may write it in one encoding and read it in another. So the
sender, who still has the original, reads its own JSON back and compares.
"""

import base64
import contextlib
import dataclasses
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any

import msgspec

IN_MODELS = (
    "a pydantic model carries binary data with "
    'model_config = ConfigDict(ser_json_bytes="base64", val_json_bytes="base64")'
)

_BINARY = (bytes, bytearray, memoryview)
_ADVICE = f"annotate it as bytes or as str, not both; {IN_MODELS}"


def find_change(sent: object, read: object, *, exact: bool) -> tuple[str, str] | None:
    """Return a place and its problem. Unless `exact`, a validator may have changed the content."""
    for path, before, after in _leaves(sent, read, ""):
        if isinstance(before, str):
            if isinstance(after, _BINARY) and after != before.encode():
                return path, f"this text would be read as base64; {_ADVICE}"
        elif isinstance(after, str) and (exact or after == base64.b64encode(before).decode()):
            return path, f"these bytes would arrive as text; {_ADVICE}"
        elif after != before and (exact or after == base64.b64encode(before)):
            return path, f"these bytes would arrive changed; {IN_MODELS}"
    return None


def _leaves(sent: object, read: object, path: str) -> Iterator[tuple[str, Any, object]]:
    if isinstance(sent, (str, *_BINARY)):
        yield path, sent, read
    elif isinstance(sent, set | frozenset):
        if isinstance(read, set | frozenset):
            # Members have no order, so each lost one is paired with what it would be misread as.
            for lost in sent - read:
                yield from ((path, lost, new) for new in _misreadings(lost) if new in read)
    else:
        theirs = _parts(read)
        if isinstance(sent, Mapping) and isinstance(read, Mapping):
            yield from _leaves(set(sent), set(read), path)
        for key, part in _parts(sent).items():
            if key in theirs:
                step = f"[{key}]" if isinstance(key, int) else f".{str(key)[:100]}"
                yield from _leaves(part, theirs[key], path + step)


def _misreadings(value: object) -> Iterator[str | bytes]:
    with contextlib.suppress(ValueError):
        if isinstance(value, str):
            yield base64.urlsafe_b64decode(value + "==")
        elif isinstance(value, bytes):
            text = base64.b64encode(value)
            yield from (text, text.decode(), base64.urlsafe_b64encode(value))
            yield value.decode()


def _parts(value: Any) -> Mapping[Any, object]:
    if isinstance(value, Mapping):
        return value
    if isinstance(value, list | tuple | deque | set | frozenset):
        return dict(enumerate(value))
    if isinstance(value, type):
        return {}
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, msgspec.Struct):
        return msgspec.structs.asdict(value)
    return dict(value) if hasattr(value, "__pydantic_fields_set__") else {}
