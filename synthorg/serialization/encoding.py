"""Python values to JSON and back. What JSON cannot carry is refused by name, never altered."""

import dataclasses
import enum
import math
import re
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from datetime import date, time, timedelta
from decimal import Decimal
from pathlib import PurePath
from typing import Any
from uuid import UUID

import msgspec
from msgspec import Raw

from synthorg.serialization import binary
from synthorg.serialization.decoding import DecodeError, Decoder, returned_by
from synthorg.tasks.validation import MAX_DEPTH, MAX_VALUE_BYTES, invalid, too_large

_AS_THEY_ARE = frozenset({str, int, bool, type(None)})
_WRITTEN_AS_TEXT = (bytes, bytearray, memoryview, date, time, timedelta, Decimal, UUID)
_SURROGATE = re.compile("[\ud800-\udfff]")
_encode = msgspec.json.Encoder().encode


class _EncodeError(Exception):
    """A value that cannot travel. `path` gains a step at each level on the way out."""

    def __init__(self, problem: str, code: str = "invalid_json") -> None:
        super().__init__(problem)
        self.code = code
        self.path = ""


def encode_value(value: object, field: str, *, limit: int = MAX_VALUE_BYTES) -> bytes:
    """Encode a result or an argument. An error names the place under `field`, and the cause."""
    return _encode_within(value, field, limit, MAX_DEPTH)


def encode_arguments(
    args: Sequence[object], kwargs: Mapping[str, object] | None
) -> tuple[bytes, bytes]:
    if not isinstance(args, list | tuple):
        raise invalid("args", f"expected a list or a tuple, got {type(args).__name__}")
    if not (kwargs is None or isinstance(kwargs, Mapping)):
        raise invalid("kwargs", f"expected a mapping, got {type(kwargs).__name__}")
    # The list or object around the arguments is not one of their levels.
    positional = _encode_within(args, "args", MAX_VALUE_BYTES, MAX_DEPTH + 1)
    if not kwargs:
        return positional, b"{}"
    named = _encode_within(kwargs, "kwargs", MAX_VALUE_BYTES, MAX_DEPTH + 1)
    if args and (size := len(positional) + len(named)) > MAX_VALUE_BYTES:
        raise too_large("kwargs", size, MAX_VALUE_BYTES)
    return positional, named


def encode_for(decoder: Decoder, value: object, field: str) -> bytes:
    """Like `encode_value`, but also refuse bytes that `decoder` would not get back."""
    data = _encode_within(value, field, MAX_VALUE_BYTES, MAX_DEPTH)
    if decoder.may_misread:
        try:
            decoder.check(value, data)
        except DecodeError as error:
            raise invalid(field + error.path, str(error), "invalid_json") from None
    return data


def decode_returned(function: Callable[..., object], data: Raw | bytes) -> Any:
    """Rebuild a value by the function's return annotation, or else as plain JSON."""
    return returned_by(function)(bytes(data))


def _encode_within(value: object, field: str, limit: int, depth: int) -> bytes:
    try:
        plain = _plain(value, depth, [])
        try:
            data = _encode(plain)
        except UnicodeEncodeError:
            raise _find_surrogate(plain) from None
        except ValueError:
            raise _EncodeError("an integer has too many digits") from None
    except _EncodeError as failure:
        place = (field + failure.path).removeprefix(".")[:200] or "value"
        raise invalid(place, str(failure), failure.code) from None
    if len(data) > limit:
        raise too_large(field or "value", len(data), limit)
    return data


def _plain(value: Any, depth: int, around: list[object]) -> object:
    """Return the value in types that msgspec writes faithfully. `around` holds its containers."""
    kind = type(value)
    if kind in _AS_THEY_ARE:
        return value
    if kind is float:
        if not math.isfinite(value):
            raise _EncodeError("JSON has no NaN or infinity")
        return value
    if kind not in (list, dict, tuple):
        simpler = _simplify(value, depth, around)
        if not isinstance(simpler, list | dict):
            return simpler
        return _container(value, simpler, depth, around)
    return _container(value, value, depth, around)


def _container(owner: object, items: Any, depth: int, around: list[object]) -> object:
    if depth == 0:
        if len({id(each) for each in around}) < len(around):
            raise _EncodeError("the value contains itself", "cycle")
        raise _EncodeError(f"nested deeper than the limit of {MAX_DEPTH} levels", "too_deep")
    is_mapping = isinstance(items, dict)
    if is_mapping and not {str}.issuperset(map(type, items)):
        items = _with_text_keys(items)
    if _AS_THEY_ARE.issuperset(map(type, items.values() if is_mapping else items)):
        return items
    around.append(owner)
    plain = dict(items) if is_mapping else list(items)
    for key, item in items.items() if is_mapping else enumerate(items):
        if type(item) not in _AS_THEY_ARE:
            try:
                plain[key] = _plain(item, depth - 1, around)
            except _EncodeError as failure:
                if failure.code == "invalid_json":
                    failure.path = _step(key) + failure.path
                raise
    around.pop()
    return plain


def _step(key: str | int) -> str:
    if isinstance(key, int):
        return f"[{key}]"
    return "." + key[:100].encode(errors="backslashreplace").decode()


def _with_text_keys(items: dict[Any, object]) -> dict[str, object]:
    renamed: dict[str, object] = {}
    for key, item in items.items():
        if key is None or isinstance(key, bool | tuple | frozenset):
            raise _EncodeError(f"a key of type {type(key).__name__} cannot be written as JSON")
        plain = _plain(key, 0, [])
        text = plain if isinstance(plain, str) else _encode(plain).decode().strip('"')
        if text in renamed:
            raise _EncodeError(f"two keys would both be written as {text!r}")
        renamed[text] = item
    return renamed


def _simplify(value: Any, depth: int, around: list[object]) -> object:
    """Turn any other type into a list, a dict or a finished value."""
    if isinstance(value, enum.Enum):
        return _plain(value.value, depth, around)
    if isinstance(value, _WRITTEN_AS_TEXT):
        try:
            return msgspec.to_builtins(value)
        except (TypeError, ValueError, BufferError):
            raise _unknown(value) from None
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, int | float):
        return int(value) if isinstance(value, int) else _plain(float(value), depth, around)
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, list | tuple | deque):
        return list(value)
    if isinstance(value, set | frozenset):
        # Sorted, so that equal sets are equal content to an idempotency key, in any process.
        return sorted(value, key=lambda item: ascii(_plain(item, depth, around)))
    if isinstance(value, type):
        raise _unknown(value)
    if hasattr(value, "__pydantic_serializer__"):
        return _dump_model(value)
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, msgspec.Struct) or hasattr(value, "__attrs_attrs__"):
        try:
            return msgspec.to_builtins(value, enc_hook=lambda item: _plain(item, depth, around))
        except RecursionError:
            raise _EncodeError("the value contains itself", "cycle") from None
    if type(value).__module__ in ("ipaddress", "pydantic.networks"):
        return str(value)
    raise _unknown(value)


def _unknown(value: object) -> _EncodeError:
    if hasattr(value, "get_secret_value"):
        return _EncodeError(
            "a secret would be stored in the clear or masked; pass its name instead"
        )
    return _EncodeError(f"a value of type {type(value).__qualname__} cannot be written as JSON")


def _dump_model(model: Any) -> object:
    dump = model.__pydantic_serializer__.to_python
    try:
        # In JSON mode pydantic turns NaN into null and secrets into asterisks.
        original = dump(model, by_alias=False, round_trip=True, warnings=False)
        dumped = dump(model, mode="json", by_alias=False, round_trip=True, warnings=False)
        if _refuse_losses(original, dumped):
            _refuse_changed_bytes(model, dumped)
    except (ValueError, TypeError, RecursionError) as error:
        hint = f"; {binary.IN_MODELS}" if "utf-8" in str(error) else ""
        name = type(model).__qualname__
        raise _EncodeError(f"{name} cannot be written as JSON: {error}{hint}") from None
    return dumped


def _refuse_changed_bytes(model: Any, dumped: object) -> None:
    try:
        read = model.__pydantic_validator__.validate_json(_encode(dumped), by_name=True)
    except ValueError:
        return
    if change := binary.find_change(model, read, exact=True):
        failure = _EncodeError(change[1])
        failure.path = change[0]
        raise failure


def _refuse_losses(original: Any, dumped: Any) -> bool:
    """Return whether there are bytes, whose fate shows only when they are read back."""
    if isinstance(original, float) and dumped is None:
        raise _EncodeError("JSON has no NaN or infinity")
    if dumped == "**********" and hasattr(original, "get_secret_value"):
        raise _unknown(original)
    if isinstance(original, dict) and isinstance(dumped, dict):
        pairs = zip(dumped, original.values(), dumped.values(), strict=False)
    elif isinstance(original, list | tuple) and isinstance(dumped, list):
        pairs = zip(range(len(dumped)), original, dumped, strict=False)
    elif isinstance(dumped, list) and isinstance(original, set | frozenset | deque):
        return bytes in map(type, original)
    else:
        return type(original) in (bytes, bytearray)
    has_bytes = False
    for key, before, after in pairs:
        try:
            has_bytes |= _refuse_losses(before, after)
        except _EncodeError as failure:
            failure.path = _step(key) + failure.path
            raise
    return has_bytes


def _find_surrogate(plain: object) -> _EncodeError:
    failure = _EncodeError("the text holds half of a surrogate pair, which is not Unicode")
    places: list[tuple[str, object]] = [("", plain)]
    while places:
        failure.path, value = places.pop()
        if isinstance(value, str) and _SURROGATE.search(value):
            break
        if isinstance(value, dict):
            places += [(failure.path + _step(k), each) for k, v in value.items() for each in (k, v)]
        elif isinstance(value, list | tuple):
            places += [(failure.path + _step(index), item) for index, item in enumerate(value)]
    return failure
