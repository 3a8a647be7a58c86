"""JSON at the door: a value is kept as the text that was sent, or is refused by name."""

import itertools
import json
import math
import re
from collections.abc import Iterator
from typing import Any, TypeVar

import msgspec

from synthorg.errors import InvalidRequest, RequestError, TooLarge, did_you_mean
from synthorg.tasks import names, size_guard

T = TypeVar("T")

MIB = 1024 * 1024
MAX_VALUE_BYTES = 4 * MIB
MAX_METADATA_BYTES = 64 * 1024
MAX_REQUEST_BYTES = 32 * MIB
MAX_BATCH = 5000
MAX_DEPTH = 100

_NULL = msgspec.Raw(b"null")
_PATH = re.compile(r" - at `(?:key` in `)?\$\.?(.*)`$")
_FIELD = re.compile(r"Object (contains unknown|missing required) field `(.*)`$", re.DOTALL)
_LENGTH = re.compile(r"Expected `array` of length <= (\d+)")
_PATTERN_MESSAGES = {
    f"Expected `str` matching regex {names.strict(pattern)!r}": f"expected {rule}"
    for pattern, rule in names.RULES.items()
}


def json_field() -> Any:
    """The default of a struct field that holds any JSON value, unparsed."""
    return msgspec.field(default_factory=itertools.repeat(_NULL).__next__)


def decode(data: bytes | msgspec.Raw, shape: type[T]) -> T:
    """Parse a request body, or raise an error that names the field at fault."""
    try:
        if len(data) > MIB and (
            found := size_guard.find_oversized_list(bytes(data), shape, MAX_BATCH)
        ):
            raise too_many(*found)
        return msgspec.json.decode(data, type=shape)
    except msgspec.ValidationError as error:
        raise _field_error(str(error), shape) from None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise _malformed(bytes(data), error) from None


def check_value(
    raw: bytes | msgspec.Raw, field: str, *, limit: int = MAX_VALUE_BYTES, depth: int = MAX_DEPTH
) -> tuple[str, Any]:
    """Return a value's text and its parsed form, if it can be stored and read back."""
    if len(raw) > limit:
        raise too_large(field, len(raw), limit)
    try:
        text, value = str(raw, "utf-8"), msgspec.json.decode(raw)
    except msgspec.ValidationError as error:
        raise invalid(field, f"a number is too large ({error})") from None
    except (msgspec.DecodeError, UnicodeDecodeError):
        raise invalid(field, "the text is not valid UTF-8") from None
    except RecursionError:
        raise _too_deep(field) from None
    if len(text) > 2 * depth and text.count("[") + text.count("{") > depth:
        level = [value]
        for _ in range(depth + 1):
            containers = [item for item in level if isinstance(item, list | dict)]
            if not containers:
                break
            level = [v for c in containers for v in (c.values() if isinstance(c, dict) else c)]
        else:
            raise _too_deep(field)
    return text, value


def invalid(field: str, problem: str, code: str | None = None) -> InvalidRequest:
    return InvalidRequest(f"{field}: {problem}", field=field, code=code)


def too_large(field: str, size: int, limit: int) -> TooLarge:
    allowed = f"{limit // MIB} MiB" if limit >= MIB else f"{limit // 1024} KiB"
    return TooLarge(
        f"{field}: {size:,} bytes is over the limit of {allowed}; "
        "store the data elsewhere and pass its address",
        field=field,
    )


def too_many(field: str, limit: int) -> TooLarge:
    return TooLarge(f"{field}: more than the limit of {limit:,} items in one request", field=field)


def within(path: str, error: RequestError) -> RequestError:
    """Return the error with its field put under `path`, such as `tasks[3]`."""
    if error.field is None:
        return type(error)(f"{path}: {error}", code=error.code, field=path)
    return type(error)(f"{path}.{error}", code=error.code, field=f"{path}.{error.field}")


def _too_deep(field: str) -> InvalidRequest:
    return invalid(field, f"nested deeper than the limit of {MAX_DEPTH} levels", "too_deep")


def _field_error(message: str, shape: type) -> RequestError:
    found = _PATH.search(message)
    path, problem = (found[1], message[: found.start()]) if found else ("", message)
    if named := _FIELD.match(problem):
        key = named[2][:100]
        field = f"{path}.{key}" if path else key
        if named[1] == "missing required":
            return invalid(field, "this field is required", "missing_field")
        hint = did_you_mean(key, _field_names(shape) - {key})
        return invalid(field, f"unknown field{hint}", "unknown_field")
    if longest := _LENGTH.match(problem):
        return too_many(path or "body", int(longest[1]))
    problem = _PATTERN_MESSAGES.get(problem, problem[:1].lower() + problem[1:300])
    if problem.startswith("invalid enum value"):
        problem += _choices(shape, path.rpartition(".")[2])
    return invalid(path or "body", problem)


def _schemas(shape: type) -> Iterator[tuple[str, dict[str, Any]]]:
    for component in msgspec.json.schema_components([shape])[1].values():
        yield from component.get("properties", {}).items()


def _field_names(shape: type) -> set[str]:
    return {name for name, _ in _schemas(shape)}


def _choices(shape: type, field: str) -> str:
    for name, schema in _schemas(shape):
        for option in schema.get("anyOf", [schema]):
            if name == field and "enum" in option:
                return f"; expected one of {', '.join(map(str, option['enum']))}"
    return ""


def _malformed(data: bytes, error: Exception) -> RequestError:
    if isinstance(error, RecursionError):
        return _too_deep("body")
    problem = str(error).removeprefix("JSON is malformed: ")
    if len(data) <= MIB:
        # The standard parser is laxer, so it can show where the offending value is.
        try:
            if found := next(_unstorable(json.loads(data.decode()), ""), None):
                return invalid(*found, code="invalid_json")
        except json.JSONDecodeError as lax:
            problem = f"{lax.msg} (line {lax.lineno}, column {lax.colno})"
        except UnicodeDecodeError as lax:
            problem = f"byte {lax.start} is not UTF-8"
        except (ValueError, RecursionError):
            pass
    return invalid("body", f"not valid JSON: {problem}", "invalid_json")


def _unstorable(value: object, path: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, float) and not math.isfinite(value):
        yield path or "body", "JSON has no NaN or infinity"
    elif isinstance(value, str) and re.search("[\ud800-\udfff]", value):
        yield path or "body", "the text holds half of a surrogate pair, which is not Unicode"
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _unstorable(item, f"{path}[{index}]")
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _unstorable(key, path)
            yield from _unstorable(item, f"{path}.{key[:100]}" if path else key[:100])
