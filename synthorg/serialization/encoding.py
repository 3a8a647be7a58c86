"""Python values to JSON and back. What JSON cannot carry is refused by name, never altered."""

import dataclasses
import enum
import functools
import math
import re
import sys
from collections import deque
from collections.abc import Iterable, Mapping, MappingView, Sequence
from collections.abc import Set as AbstractSet
from typing import Any

import msgspec

from synthorg.serialization import binary, classes, standard
from synthorg.tasks.validation import MAX_DEPTH, MAX_VALUE_BYTES, invalid, too_large

_AS_THEY_ARE = frozenset({str, int, bool, type(None)})
_SEQUENCES = (tuple, list)
_SURROGATE = re.compile("[\ud800-\udfff]")
_encode = msgspec.json.Encoder().encode


class _EncodeError(Exception):
    """A value that cannot travel. `path` gains a step at each level on the way out."""

    def __init__(self, problem: str, code: str = "invalid_json") -> None:
        super().__init__(problem)
        self.code = code
        self.path = ""


class Reliance(enum.IntEnum):
    """How far JSON may rely on a note to be read rightly."""

    NONE = 0
    #: Bytes in a model need not read back without it.
    BYTES = 1
    #: And a key may be a tuple, a boolean or None, of which only the text is left without it.
    KEYS = 2


class _Walk(list[object]):
    """The containers around the value that is being encoded."""

    __slots__ = ("reliance",)

    def __init__(self, reliance: Reliance) -> None:
        self.reliance = reliance


def encode_value(
    value: object, field: str, reliance: Reliance = Reliance.NONE, *, limit: int = MAX_VALUE_BYTES
) -> bytes:
    """Encode a result or an argument. An error names the place under `field`, and the cause."""
    return encode_json(value, limit) or _encode_within(value, field, limit, MAX_DEPTH, reliance)


def encode_json(value: Any, limit: int = MAX_VALUE_BYTES) -> bytes | None:
    """Encode the common case quickly: a value of JSON's own types, in which nothing is wrong."""
    if type(value) in _AS_THEY_ARE or is_json_value(value):
        try:
            data = _encode(value)
        except ValueError:
            return None
        if len(data) <= limit:
            return data
    return None


def is_json_value(value: Any, depth: int = 16) -> bool:
    """Whether this is a float or a container that holds only JSON's own types, and is not deep."""
    kind = type(value)
    if kind is dict:
        for key in value:
            if type(key) is not str:
                return False
        value = value.values()
    elif kind is not tuple and kind is not list:
        return kind is float and math.isfinite(value)
    if len(value) > 8 and _AS_THEY_ARE.issuperset(map(type, value)):
        return True
    for item in value:
        if type(item) not in _AS_THEY_ARE and not (depth and is_json_value(item, depth - 1)):
            return False
    return True


def to_plain(value: object) -> Any:
    """Return the value as its JSON reads."""
    if type(value) in (int, bool) or value is None:
        return value
    return msgspec.json.decode(encode_value(value, "value", Reliance.KEYS, limit=sys.maxsize))


def in_order(members: Iterable[object]) -> list[object]:
    """Sort a set as its JSON is sorted."""
    return _sorted(members, MAX_DEPTH, _Walk(Reliance.KEYS))


def encode_arguments(
    args: Sequence[object], kwargs: Mapping[str, object] | None, reliance: Reliance = Reliance.NONE
) -> tuple[bytes, bytes]:
    if not isinstance(args, _SEQUENCES):
        raise invalid("args", f"expected a list or a tuple, got {type(args).__name__}")
    if not (kwargs is None or isinstance(kwargs, Mapping)):
        raise invalid("kwargs", f"expected a mapping, got {type(kwargs).__name__}")
    # The list or object around the arguments is not one of their levels.
    positional = encode_json(args) or _encode_within(
        args, "args", MAX_VALUE_BYTES, MAX_DEPTH + 1, reliance
    )
    if not kwargs:
        return positional, b"{}"
    named = encode_json(kwargs) or _encode_within(
        kwargs, "kwargs", MAX_VALUE_BYTES, MAX_DEPTH + 1, reliance
    )
    if args and (size := len(positional) + len(named)) > MAX_VALUE_BYTES:
        raise too_large("kwargs", size, MAX_VALUE_BYTES)
    return positional, named


def _encode_within(value: object, field: str, limit: int, depth: int, reliance: Reliance) -> bytes:
    try:
        plain = _plain(value, depth, _Walk(reliance))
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


def _plain(value: Any, depth: int, around: _Walk) -> object:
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


def _container(owner: object, items: Any, depth: int, around: _Walk) -> object:
    if depth == 0:
        if len({id(each) for each in around}) < len(around):
            raise _EncodeError("the value contains itself", "cycle")
        raise _EncodeError(f"nested deeper than the limit of {MAX_DEPTH} levels", "too_deep")
    is_mapping = isinstance(items, dict)
    if is_mapping and not {str}.issuperset(map(type, items)):
        items = _with_text_keys(items, depth, around)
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
                    failure.path = path_step(key) + failure.path
                raise
    around.pop()
    return plain


def path_step(key: str | int) -> str:
    if isinstance(key, int):
        return f"[{key}]"
    return "." + key[:100].encode(errors="backslashreplace").decode()


def _with_text_keys(items: dict[Any, object], depth: int, around: _Walk) -> dict[str, object]:
    renamed: dict[str, object] = {}
    for key, item in items.items():
        plain = _plain(key, depth - 1, around)
        is_odd = key is None or isinstance(key, bool) or isinstance(plain, list | tuple | dict)
        if is_odd and around.reliance < Reliance.KEYS:
            problem = f"a key of type {type(key).__name__} needs an annotation that names its type"
            raise _EncodeError(problem)
        text = plain if isinstance(plain, str) else _encode(plain).decode()
        if text in renamed:
            raise _EncodeError(f"two keys would both be written as {text!r}")
        renamed[text] = item
    return renamed


def _simplify(value: Any, depth: int, around: _Walk) -> object:
    """Turn any other type into a list, a dict or a finished value."""
    if classes.is_model(type(value)):
        return _dump_model(value, around)
    if isinstance(value, enum.Enum):
        return _plain(value.value, depth, around)
    if isinstance(value, standard.WRITTEN_AS_TEXT):
        try:
            return msgspec.to_builtins(value)
        except (TypeError, ValueError, BufferError):
            raise _unknown(value) from None
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, int | float):
        return int(value) if isinstance(value, int) else _plain(float(value), depth, around)
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, list | tuple | deque):
        return list(value)
    if isinstance(value, AbstractSet) and not isinstance(value, MappingView):
        return _sorted(value, depth, around)
    if isinstance(value, type):
        raise _unknown(value)
    if hasattr(value, "__pydantic_serializer__"):
        return _dump_model(value, around)
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, msgspec.Struct) or hasattr(value, "__attrs_attrs__"):
        try:
            return msgspec.to_builtins(value, enc_hook=lambda item: _plain(item, depth, around))
        except RecursionError:
            raise _EncodeError("the value contains itself", "cycle") from None
    if (simpler := standard.simplify(value)) is NotImplemented:
        raise _unknown(value)
    return simpler if isinstance(simpler, list) else _plain(simpler, depth, around)


def _sorted(members: Iterable[object], depth: int, around: _Walk) -> list[object]:
    # So that equal sets are equal content to an idempotency key, in any process.
    return sorted(members, key=lambda item: ascii(_plain(item, depth, around)))


def _unknown(value: object) -> _EncodeError:
    if hasattr(value, "get_secret_value"):
        return _EncodeError(
            "a secret would be stored in the clear or masked; pass its name instead"
        )
    return _EncodeError(f"a value of type {type(value).__qualname__} cannot be written as JSON")


def _dump_model(model: Any, around: _Walk) -> object:
    def other_type(value: object) -> object:
        if (simpler := standard.simplify(value)) is NotImplemented:
            raise TypeError(_unknown(value))
        return simpler

    dump = functools.partial(
        model.__pydantic_serializer__.to_python, by_alias=False, round_trip=True, warnings=False
    )
    try:
        # In JSON mode pydantic turns NaN into null and secrets into asterisks.
        original, dumped = dump(model), dump(model, mode="json", fallback=other_type)
        if _refuse_losses(original, dumped) and not around.reliance:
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
            failure.path = path_step(key) + failure.path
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
            places += [
                (failure.path + path_step(k), each) for k, v in value.items() for each in (k, v)
            ]
        elif isinstance(value, list | tuple):
            places += [(failure.path + path_step(index), item) for index, item in enumerate(value)]
    return failure
