"""Models, dataclasses, attrs classes, structs and named tuples, seen in one way.

An instance has been through its validators once. So it is taken apart and put together again
without them, as `copy` does.
"""

import contextlib
import copy
import dataclasses
import functools
import inspect
import sys
import typing
import zlib
from collections.abc import Callable, Iterator
from typing import Annotated, Any, NamedTuple, TypeVar

import msgspec

from synthorg.serialization import standard
from synthorg.serialization.annotations import hints_of, scalars_in, validators_in

MISSING: Any = object()
F = TypeVar("F", bound=Callable[[Any], object])


def _by_class(function: F) -> F:
    return typing.cast(F, functools.lru_cache(maxsize=4096)(function))


class Field(NamedTuple):
    annotation: Any
    #: Its key in the JSON.
    key: str
    #: Whether the class's own code may have changed it, after its type and limits were checked.
    is_converted: bool
    #: Whether any code of the user's sees it when the class is read from JSON.
    is_validated: bool
    #: The types of JSON that are right for it as they are.
    scalars: frozenset[type]


@_by_class
def is_model(kind: type) -> bool:
    pydantic = sys.modules.get("pydantic.main")
    return pydantic is not None and issubclass(kind, pydantic.BaseModel)


@_by_class
def has_fields(kind: type) -> bool:
    if issubclass(kind, tuple):
        return hasattr(kind, "_fields")
    return (
        dataclasses.is_dataclass(kind)
        or issubclass(kind, msgspec.Struct)
        or hasattr(kind, "__attrs_attrs__")
        or is_model(kind)
    )


@_by_class
def name_of(kind: type) -> str:
    """A few digits tell classes of one name apart. They differ too if a module is `__main__`."""
    if standard.TYPES.get(kind.__name__) is kind:
        return kind.__name__
    place = f"{kind.__module__}.{kind.__qualname__}".encode()
    return f"{kind.__name__}:{zlib.crc32(place) & 0xFFFF:x}"


@_by_class
def names_of(kind: type) -> tuple[str, ...]:
    """Name a class, and the bases that can stand in for it where it is not loaded."""
    if standard.TYPES.get(kind.__name__) is kind:
        return (kind.__name__,)
    frameworks = ("pydantic.main", "pydantic.root_model", "msgspec", "typing", "abc", "enum")
    bases = [base for base in kind.__mro__[1:-1] if not base.__module__.startswith(frameworks)]
    return tuple(map(name_of, (kind, *bases)))


def subclasses(kind: type) -> Iterator[type]:
    """Yield the class, and then those under it that are loaded, the newest first."""
    yield kind
    direct: list[type] = type.__subclasses__(kind)
    for each in reversed(direct):
        yield from subclasses(each)


@_by_class
def fields_of(kind: Any) -> dict[str, Field]:
    if hasattr(kind, "__pydantic_fields__"):
        return _pydantic_fields(kind)
    hints = hints_of(kind)
    converts = hasattr(kind, "__post_init__") or hasattr(kind, "__attrs_post_init__")
    converted: set[str] = set()
    if issubclass(kind, msgspec.Struct):
        keys = dict(zip(kind.__struct_fields__, kind.__struct_encode_fields__, strict=True))
    elif dataclasses.is_dataclass(kind):
        keys = {each.name: each.name for each in dataclasses.fields(kind)}
    elif issubclass(kind, tuple):
        keys = {name: name for name in kind._fields}
    else:
        attributes = kind.__attrs_attrs__
        keys = {each.name: each.name for each in attributes}
        hints = {each.name: each.type for each in attributes if each.type} | hints
        converted = {each.name for each in attributes if each.converter or each.validator}
    fields = {}
    for name, key in keys.items():
        hint = hints.get(name, Any)
        is_converted = converts or name in converted or bool(validators_in(hint))
        fields[name] = Field(hint, key, is_converted, is_converted, scalars_in(hint))
    return fields


def _pydantic_fields(kind: Any) -> dict[str, Field]:
    if is_model(kind) and not kind.__pydantic_complete__:
        kind.model_rebuild(raise_errors=False)
    decorators = kind.__pydantic_decorators__
    config = getattr(kind, "model_config", None) or getattr(kind, "__pydantic_config__", {})
    validators = [
        each.info
        for group in ("field_validators", "validators", "model_validators", "root_validators")
        for each in getattr(decorators, group).values()
    ]
    # pydantic has a `model_post_init` of its own, which only gives private attributes defaults.
    post_init = getattr(kind, "model_post_init", None) or getattr(kind, "__post_init__", None)
    converts = bool(
        config.get("use_enum_values")
        or (post_init and not post_init.__module__.startswith("pydantic"))
        or getattr(kind, "__pydantic_custom_init__", False)
    )
    fields = {}
    for name, info in kind.__pydantic_fields__.items():
        hint = Annotated[(info.annotation, *info.metadata)] if info.metadata else info.annotation
        modes = validators_in(hint) | {
            each.mode for each in validators if {name, "*"} & {*getattr(each, "fields", "*")}
        }
        is_converted = converts or bool(modes - {"before", "BeforeValidator"})
        fields[name] = Field(hint, name, is_converted, converts or bool(modes), scalars_in(hint))
    return fields


@_by_class
def runs_code(kind: Any) -> bool:
    """Whether reading the class from JSON would call code of the user's."""
    return any(each.is_validated for each in fields_of(kind).values())


def parts_of(value: Any) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Return an instance's fields, a model's extra fields, and its other attributes."""
    kind: Any = type(value)
    names, own = fields_of(kind), getattr(value, "__dict__", {})
    if is_model(kind):
        fields = {name: own[name] for name in names if name in own}
        private = {name: own[name] for name in own if name not in names and _may_set(kind, name)}
        return fields, value.__pydantic_extra__ or {}, private | (value.__pydantic_private__ or {})
    fields = {name: getattr(value, name, msgspec.UNSET) for name in names}
    return (
        {name: each for name, each in fields.items() if each is not msgspec.UNSET},
        {},
        {name: each for name, each in own.items() if name not in names and _may_set(kind, name)},
    )


def private_annotation(kind: Any, name: str) -> Any:
    """Return the annotation of an attribute that is no field, or `MISSING` if it may not be set."""
    if name in fields_of(kind) or not _may_set(kind, name):
        return MISSING
    hint = hints_of(kind).get(name, Any)
    return Any if isinstance(hint, dataclasses.InitVar) else hint


def _may_set(kind: type, name: str) -> bool:
    """Not Python's own attributes, a cached property, or one that would hide a method."""
    found = inspect.getattr_static(kind, name, None)
    is_constant = typing.get_origin(hints_of(kind).get(name)) is typing.ClassVar
    return not (name.startswith(("__", "_sa_")) or hasattr(found, "__get__") or is_constant)


def default_of(kind: Any, name: str, others: dict[str, Any]) -> Any:
    """Return a field's default, or `MISSING`."""
    if hasattr(kind, "__pydantic_fields__"):
        info = kind.__pydantic_fields__[name]
        if info.is_required():
            return MISSING
        return info.get_default(call_default_factory=True, validated_data=others)
    if issubclass(kind, tuple):
        return kind._field_defaults.get(name, MISSING)
    if hasattr(kind, "__attrs_attrs__"):
        default = getattr(kind.__attrs_attrs__, name).default
        if hasattr(default, "factory"):
            return MISSING if default.takes_self else default.factory()
        return MISSING if default is sys.modules["attr"].NOTHING else default
    listed: Any = msgspec.structs.fields if issubclass(kind, msgspec.Struct) else dataclasses.fields
    info = next(each for each in listed(kind) if each.name == name)
    absent = (dataclasses.MISSING, msgspec.NODEFAULT)
    if not any(info.default_factory is each for each in absent):
        return info.default_factory()
    return MISSING if any(info.default is each for each in absent) else info.default


def blank(kind: Any) -> Any:
    """Make an instance without calling any of its code."""
    if issubclass(kind, msgspec.Struct):
        made = _without_post_init(kind)(**dict.fromkeys(kind.__struct_fields__))
        vars(object)["__class__"].__set__(made, kind)
        return made
    try:
        made = object.__new__(kind)
    except TypeError:
        made = kind.__new__(kind)
    if is_model(kind):
        declared = kind.__private_attributes__
        private: Any = {} if declared else None
        object.__setattr__(made, "__pydantic_private__", private)
    elif hasattr(kind, "__attrs_attrs__") and "_attrs_cached_hash" in _hash_names(kind):
        object.__setattr__(made, "_attrs_cached_hash", None)
    return made


@_by_class
def _without_post_init(kind: Any) -> Any:
    """A struct has no `__new__`, so it is made as a subclass that does nothing more."""
    if not hasattr(kind, "__post_init__"):
        return kind
    return type(kind)(f"Blank{kind.__name__}", (kind,), {"__post_init__": lambda _: None})


def _hash_names(kind: Any) -> tuple[str, ...]:
    return getattr(getattr(kind.__hash__, "__code__", None), "co_names", ())


def fill(
    made: Any,
    fields: dict[str, Any],
    extra: dict[str, Any],
    private: dict[str, Any],
    unset: tuple[str, ...],
) -> None:
    kind: Any = type(made)
    if is_model(kind):
        given = {*fields_of(kind), *extra}.difference(unset)
        object.__setattr__(made, "__pydantic_fields_set__", given)
        if not kind.__pydantic_root_model__:
            allows = kind.model_config.get("extra") == "allow"
            kept = getattr(made, "__pydantic_extra__", None) if made.__dict__ else None
            object.__setattr__(made, "__pydantic_extra__", (kept or {}) | extra if allows else None)
        made.__dict__.update(fields)
        for name, declared in kind.__private_attributes__.items():
            # One that is newer than the sender's class has its default.
            if name not in private and name not in made.__pydantic_private__:
                factory = declared.default_factory
                default = factory() if factory else copy.deepcopy(declared.default)
                if default is not sys.modules["pydantic_core"].PydanticUndefined:
                    made.__pydantic_private__[name] = default
        for name, value in private.items():
            is_declared = name in kind.__private_attributes__
            (made.__pydantic_private__ if is_declared else made.__dict__)[name] = value
        return
    for name, value in fields.items():
        if isinstance(made, msgspec.Struct):
            msgspec.structs.force_setattr(made, name, value)
        elif inspect.ismemberdescriptor(found := getattr(kind, name, None)):
            object.__setattr__(made, name, value)
        elif not isinstance(found, property):
            made.__dict__[name] = value
    with contextlib.suppress(AttributeError):
        made.__dict__.update(private)
