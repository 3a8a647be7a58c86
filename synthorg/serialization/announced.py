"""What a handler's schema says of calling it, and the parameters that others rebuild from that.

JSON Schema knows neither positions nor `*args`, and does not show validators that take more than
it says. The key `x-call` adds those.
"""

import datetime
import decimal
import enum
import inspect
import operator
import types
import typing
import uuid
from collections.abc import Callable, Sequence
from functools import reduce
from inspect import Parameter
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta, Struct

KEY = "x-call"

_TYPES = {"integer": int, "number": float, "boolean": bool, "string": str, "null": type(None)}
_FORMATS = {
    "date": datetime.date,
    "date-time": datetime.datetime,
    "time": datetime.time,
    "duration": datetime.timedelta,
    "uuid": uuid.UUID,
    "decimal": decimal.Decimal,
}
_BOUNDS = {"minimum": "ge", "maximum": "le", "exclusiveMinimum": "gt", "exclusiveMaximum": "lt"}
_PLAIN = (*_TYPES.values(), *_FORMATS.values(), list, dict, Any)
_MAX_DEPTH = 8


class CallRules(Struct):
    """`exact` names the parameters that refuse whatever their schema refuses."""

    positional: list[str]
    positional_only: int
    var_positional: bool
    exact: list[str]


def describe_call(parameters: Sequence[Parameter], resolve: Callable[[Any], Any]) -> dict[str, Any]:
    """Return the entry for a handler's schema."""
    kinds = [each.kind for each in parameters]
    rules = CallRules(
        [each.name for each in parameters if each.kind <= Parameter.POSITIONAL_OR_KEYWORD],
        kinds.count(Parameter.POSITIONAL_ONLY),
        Parameter.VAR_POSITIONAL in kinds,
        [each.name for each in parameters if _is_plain(resolve(each.annotation))],
    )
    return {KEY: msgspec.to_builtins(rules)}


def _is_plain(annotation: Any) -> bool:
    origin = typing.get_origin(annotation)
    if origin in (list, dict, typing.Union, types.UnionType):
        return all(map(_is_plain, typing.get_args(annotation)))
    if isinstance(annotation, enum.EnumType):
        own = [each for each in annotation.__mro__ if each is not enum.Enum]
        return not any("_missing_" in vars(each) for each in own)
    return origin is Literal or any(annotation is each for each in _PLAIN)


def rebuild(schema: Any, *, exact: bool) -> Callable[..., None] | None:
    """Return a function with the parameters that a schema describes, or None if it cannot be read.

    With `exact`, the handler refuses every call that the function refuses. Without it, every type
    in the schema counts.
    """

    def function(*args: object, **kwargs: object) -> None: ...

    try:
        function.__signature__ = inspect.Signature(_parameters(schema, exact))  # type: ignore[attr-defined]
    except (AttributeError, LookupError, TypeError, ValueError):
        # A worker in another language may announce any schema.
        return None
    return function


def _parameters(schema: dict[str, Any], exact: bool) -> list[Parameter]:
    properties, required = schema["properties"], set(schema.get("required", ()))
    # Workers of the first release say nothing of positions.
    rules = CallRules([], 0, True, [])
    if KEY in schema:
        rules = msgspec.convert(schema[KEY], CallRules)

    def parameter(name: str, kind: Any) -> Parameter:
        own = properties[name]
        annotation = _annotation(own, schema) if name in rules.exact or not exact else Any
        # A default of None makes null fit, and the schema's own type says so already.
        default: object = Parameter.empty if KEY in schema and name in required else ...
        return Parameter(name, kind, default=default, annotation=annotation)

    def free_name(name: str) -> str:
        return free_name(f"{name}_") if name in properties else name

    only = rules.positional_only
    found = [parameter(name, Parameter.POSITIONAL_ONLY) for name in rules.positional[:only]]
    found += [parameter(name, Parameter.POSITIONAL_OR_KEYWORD) for name in rules.positional[only:]]
    if rules.var_positional:
        found.append(Parameter(free_name("args"), Parameter.VAR_POSITIONAL))
    named = [name for name in properties if name not in rules.positional]
    found += [parameter(name, Parameter.KEYWORD_ONLY) for name in named]
    if schema.get("additionalProperties") is not False:
        found.append(Parameter(free_name("kwargs"), Parameter.VAR_KEYWORD))
    return found


def _annotation(schema: Any, root: dict[str, Any], depth: int = 0) -> Any:
    """Return a type that takes all that the schema does, and as little more as is simple."""
    if not isinstance(schema, dict) or depth > _MAX_DEPTH:
        return Any
    if "$ref" in schema:
        target = root.get("$defs", {}).get(schema["$ref"].rpartition("/")[2])
        return _annotation(target, root, depth + 1)
    if "anyOf" in schema:
        members = [_annotation(each, root, depth + 1) for each in schema["anyOf"]]
        is_optional = len(members) == 2 and type(None) in members
        are_simple = all(each in _TYPES.values() for each in members)
        is_known = Any not in members and (is_optional or are_simple)
        return reduce(operator.or_, members) if is_known else Any
    if "enum" in schema:
        values = tuple(schema["enum"])
        return Literal[values] if all(type(each) in (str, int) for each in values) else Any
    kind = schema.get("type")
    if kind == "array" and "prefixItems" not in schema:
        return types.GenericAlias(list, _annotation(schema.get("items"), root, depth + 1))
    if kind == "object":
        values = _annotation(schema.get("additionalProperties"), root, depth + 1)
        return types.GenericAlias(dict, (str, Any if "properties" in schema else values))
    if kind == "string":
        return _FORMATS.get(schema.get("format", ""), str)
    bounds = {name: schema[key] for key, name in _BOUNDS.items() if key in schema}
    if bounds and kind == "integer" and all(type(each) is int for each in bounds.values()):
        return Annotated[int, Meta(**bounds)]
    return _TYPES.get(kind, Any) if isinstance(kind, str) else Any
