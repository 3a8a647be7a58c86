"""Taking annotations apart."""

import contextlib
import functools
import sys
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from datetime import timedelta
from decimal import Decimal
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin
from uuid import UUID

from typing_extensions import ReadOnly, TypeAliasType

_ALIASES = (TypeAliasType, getattr(typing, "TypeAliasType", TypeAliasType))
_WRAPPERS = (typing.Final, typing.Required, typing.NotRequired, ReadOnly)
_VALIDATORS = ("AfterValidator", "BeforeValidator", "PlainValidator", "WrapValidator")
SCALARS = (str, int, float, bool, types.NoneType)
_JSON = (*SCALARS, Any, object, None, list, dict)
_LIMITS = (
    *("gt", "ge", "lt", "le", "multiple_of", "max_digits", "decimal_places"),
    *("min_length", "max_length", "pattern"),
)


def unwrap(annotation: Any) -> tuple[Any, tuple[Any, ...]]:
    """Return the type behind aliases and the like, and what `Annotated` says of it."""
    metadata: tuple[Any, ...] = ()
    while not isinstance(annotation, type):
        origin = get_origin(annotation)
        if origin is Annotated:
            annotation, metadata = annotation.__origin__, annotation.__metadata__ + metadata
        elif origin in _WRAPPERS:
            annotation = get_args(annotation)[0]
        elif isinstance(annotation, typing.NewType):
            annotation = annotation.__supertype__
        elif isinstance(alias := origin or annotation, _ALIASES):
            values = dict(zip(alias.__type_params__, get_args(annotation), strict=False))
            names = getattr(sys.modules.get(alias.__module__ or ""), "__dict__", {})
            value = _evaluate(alias.__value__, names, {alias.__name__: alias})
            annotation = substitute(value, values)
        elif isinstance(annotation, TypeVar):
            arms = annotation.__constraints__
            annotation = typing.Union[arms] if arms else annotation.__bound__ or Any  # noqa: UP007
        elif isinstance(annotation, str | typing.ForwardRef):
            annotation = Any
        else:
            return (types.NoneType if annotation is None else annotation), metadata
    return annotation, metadata


def is_union(annotation: Any) -> bool:
    return get_origin(annotation) in (typing.Union, types.UnionType)


def arms_of(annotation: Any) -> Iterator[Any]:
    """Yield the arms of a union, and those of the unions among them."""
    for arm in get_args(annotation):
        inner, metadata = unwrap(arm)
        yield from arms_of(inner) if is_union(inner) and not metadata else (arm,)


def substitute(annotation: Any, values: Mapping[Any, Any]) -> Any:
    """Put the arguments of a generic class in place of its type variables."""
    if not values:
        return annotation
    if isinstance(annotation, TypeVar):
        return values.get(annotation, annotation)
    variables = getattr(annotation, "__parameters__", ()) if get_origin(annotation) else ()
    return (
        annotation[tuple(values.get(each, each) for each in variables)] if variables else annotation
    )


def type_arguments(kind: type, annotation: Any) -> dict[Any, Any]:
    """Return what the class's type variables stand for, by its bases and by the annotation."""
    values: dict[Any, Any] = {}
    bases = [base for each in kind.__mro__ for base in vars(each).get("__orig_bases__", ())]
    for each in (annotation, *bases):
        variables = getattr(get_origin(each), "__parameters__", ())
        given = [substitute(argument, values) for argument in get_args(each)]
        values = dict(zip(variables, given, strict=False)) | values
    return values


@functools.lru_cache(maxsize=1024)
def hints_of(kind: type) -> dict[str, Any]:
    """Return a class's annotations. One that cannot be evaluated means any value."""
    hints = {}
    for base in reversed(kind.__mro__):
        names = getattr(sys.modules.get(base.__module__), "__dict__", {})
        local = {each.__name__: each for each in (base, *getattr(base, "__type_params__", ()))}
        local |= {name: each for name, each in vars(base).items() if isinstance(each, type)}
        for name, hint in getattr(base, "__annotations__", {}).items():
            hints[name] = _evaluate(hint, names, local)
    return hints


def _evaluate(annotation: Any, names: dict[str, Any], local: dict[str, Any]) -> Any:
    holder = type("Holder", (), {"__annotations__": {"value": annotation}})
    with contextlib.suppress(Exception):
        return typing.get_type_hints(holder, names, local, include_extras=True)["value"]
    return Any


def is_validator(metadata: object) -> bool:
    return any(base.__name__ in _VALIDATORS for base in type(metadata).__mro__) or any(
        # These change text, though they are written as constraints.
        getattr(metadata, name, None)
        for name in ("to_upper", "to_lower", "strip_whitespace")
    )


def validators_in(annotation: Any, depth: int = 8) -> set[str]:
    """Name the kinds of validator that `Annotated` lists, short of the fields of classes."""
    inner, metadata = unwrap(annotation)
    parts = get_args(inner) if depth and get_origin(inner) is not Literal else ()
    own = {type(each).__name__ for each in metadata if is_validator(each)}
    return own.union(*(validators_in(part, depth - 1) for part in parts))


def needs_no_note(annotation: Any) -> bool:
    """Whether JSON reads in only one way under this annotation, and loses nothing that it names."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        return all(type(part) in _JSON for part in parts)
    if origin is dict and parts[:1] not in ((), (str,), (int,), (Any,)):
        return False
    if is_union(annotation):
        heads = [get_origin(part) or part for part in parts if part is not types.NoneType]
        if len(heads) > 1 and not (
            len(set(heads)) == len(heads) and set(heads) <= {*_JSON, Literal}
        ):
            return False
    elif origin not in (list, dict, tuple, set, frozenset):
        return any(annotation is each for each in (*_JSON, UUID, Decimal, timedelta, ...))
    return all(map(needs_no_note, parts))


def scalars_in(annotation: Any) -> frozenset[type]:
    """Return JSON's own scalar types that the annotation takes with nothing more to check."""
    arms = get_args(annotation) if is_union(annotation) else (annotation,)
    return frozenset(each for each in SCALARS if annotation is Any or any(a is each for a in arms))


def broken_limit(metadata: tuple[Any, ...], value: object) -> str | None:
    """Say which of the constraints, pydantic's or msgspec's, the value does not meet."""
    each_one = [one for each in metadata for one in (each, *getattr(each, "metadata", ()))]
    limits = tuple(
        (name, limit)
        for each in each_one
        for name in _LIMITS
        if (limit := getattr(each, name, None)) is not None
    )
    if not limits or value is None:
        return None
    return _problem(_checker(limits), value)


def refusal(metadata: tuple[Any, ...], value: object) -> str | None:
    """Say why an `AfterValidator` among the metadata refuses the value, if one does."""
    from pydantic import AfterValidator, TypeAdapter

    validators = [each for each in metadata if isinstance(each, AfterValidator)]
    checked: Any = Annotated[(Any, None, *validators)]
    return _problem(TypeAdapter(checked).validate_python, value)


def _problem(check: Callable[[object], object], value: object) -> str | None:
    try:
        check(value)
    except (ValueError, TypeError) as error:
        return str(error.errors()[0]["msg"] if hasattr(error, "errors") else error)
    return None


@functools.lru_cache(maxsize=1024)
def _checker(limits: tuple[tuple[str, Any], ...]) -> Any:
    from pydantic import ConfigDict, Field, TypeAdapter

    config = ConfigDict(regex_engine="python-re")
    limited: Any = Annotated[Any, Field(**dict(limits))]
    try:
        return TypeAdapter(limited, config=config).validate_python
    except Exception:
        # A pattern in the syntax of pydantic's own engine.
        return TypeAdapter(limited).validate_python
