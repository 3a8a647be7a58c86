"""From JSON to the type that an annotation names.

msgspec does the work. pydantic is imported only for what msgspec cannot do, or would do without
the validators and constraints that the user wrote.
"""

import contextlib
import functools
import inspect
import logging
import re
import sys
import types
import typing
from collections.abc import Callable
from datetime import timezone
from typing import Any

import msgspec

from synthorg.serialization import standard
from synthorg.serialization.caching import per_annotation

log = logging.getLogger("synthorg.execution.rebuilding")

_BINARY_FORMAT = re.compile(r"'format': '(?:binary|base64|base64url)'")
_AT = re.compile(r" - at `(?:key` in `)?\$(.*)`$")


class DecodeError(Exception):
    """JSON that is not of the annotated type. `path` is the place inside it, or empty."""

    def __init__(self, path: str, problem: str) -> None:
        super().__init__(problem[:1].lower() + problem[1:300])
        self.path = path


class Decoder:
    """Reads one annotated type."""

    def __init__(self, annotation: Any) -> None:
        self._annotation = annotation
        self._adapter: Any = None
        self._decode: Callable[[Any], Any] = self._validate
        if not _wants_pydantic(annotation):
            with contextlib.suppress(TypeError, NameError, ValueError):
                self._decode = msgspec.json.Decoder(annotation, dec_hook=_other_type).decode

    def __call__(self, data: bytes | msgspec.Raw) -> Any:
        try:
            return self._decode(data)
        except msgspec.ValidationError as error:
            found = _AT.search(str(error))
            path, problem = (found[1], str(error)[: found.start()]) if found else ("", str(error))
            raise DecodeError(path, problem) from None

    def schema(self) -> dict[str, Any]:
        """Return the JSON schema, or an empty one if the type has none."""
        # Either library may raise anything at a type that it does not know.
        if self._decode != self._validate:
            with contextlib.suppress(Exception):
                return msgspec.json.schema(self._annotation)
        with contextlib.suppress(Exception):
            return dict(_adapter(self._annotation).json_schema())
        return {}

    @functools.cached_property
    def may_misread(self) -> bool:
        """Whether pydantic reads bytes somewhere in this type. msgspec takes no doubtful type."""
        return _BINARY_FORMAT.search(repr(self.schema())) is not None

    def _validate(self, data: bytes | msgspec.Raw) -> Any:
        from pydantic import PydanticUserError, ValidationError

        try:
            self._adapter = self._adapter or _adapter_of_one(self._annotation)
            return self._adapter.validate_json(b"[%b]" % data, by_alias=True, by_name=True)[0]
        except PydanticUserError:
            raise DecodeError("", _cannot_decode(self._annotation)) from None
        except ValidationError as error:
            first = error.errors()[0]
            steps = first["loc"][1:]
            path = "".join(f"[{p}]" if isinstance(p, int) else f".{p[:100]}" for p in steps)
            raise DecodeError(path, first["msg"]) from None


decoder_for = per_annotation(Decoder)


def validate(annotation: Any, data: object) -> Any:
    """Read JSON that is already parsed."""
    return decoder_for(annotation)(msgspec.json.encode(data))


def _adapter(annotation: Any) -> Any:
    from pydantic import TypeAdapter

    return TypeAdapter(annotation)


def _adapter_of_one(annotation: Any) -> Any:
    """Read a list of one value, since pydantic allows a bare dataclass no config.

    Bytes are base64, except in models, which write and read them by their own config.
    """
    from pydantic import ConfigDict, TypeAdapter

    config = ConfigDict(val_json_bytes="utf8" if _decodes_bytes(annotation) else "base64")
    one: Any = types.GenericAlias(tuple, (annotation,))
    return TypeAdapter(one, config=config)


def _decodes_bytes(annotation: Any) -> bool:
    """Whether the annotation names a type such as `Base64Bytes`, which wants the text itself."""
    from pydantic import EncodedBytes

    parts = typing.get_args(annotation)
    return isinstance(annotation, EncodedBytes) or any(map(_decodes_bytes, parts))


def _cannot_decode(annotation: Any) -> str:
    return f"the type {getattr(annotation, '__name__', annotation)} cannot be rebuilt from JSON"


def _wants_pydantic(annotation: Any) -> bool:
    """Whether the annotation names one of pydantic's models or constraints."""
    return (
        hasattr(annotation, "__pydantic_validator__")
        or (isinstance(annotation, type) and annotation.__module__.startswith("pydantic"))
        or type(annotation).__module__.startswith(("pydantic", "annotated_types"))
        or any(_wants_pydantic(part) for part in typing.get_args(annotation))
    )


def _other_type(annotation: Any, value: object) -> object:
    """Rebuild a type that msgspec does not know, such as a path."""
    with contextlib.suppress(TypeError):
        if isinstance(value, annotation):
            return value
    kind = typing.get_origin(annotation) or annotation
    if isinstance(kind, type) and (kind is timezone or standard.is_numpy(kind)):
        with contextlib.suppress(OverflowError):
            if (rebuilt := standard.rebuild(kind, value)) is not NotImplemented:
                return rebuilt
    try:
        return _by_pydantic(annotation)(msgspec.json.encode(value))
    except DecodeError as error:
        raise ValueError(f"{error.path[1:]}: {error}" if error.path else str(error)) from None


@functools.lru_cache(maxsize=256)
def _by_pydantic(annotation: Any) -> Callable[[bytes], Any]:
    return Decoder(annotation)._validate


def resolve(function: Callable[..., object], annotation: Any, scope: dict[str, Any]) -> Any:
    """Evaluate an annotation. A name that exists only for type checkers means plain JSON."""
    if annotation is inspect.Parameter.empty:
        return Any
    inner: Any = function
    while isinstance(inner := inspect.unwrap(inner), functools.partial):
        inner = inner.func
    module = sys.modules.get(getattr(inner, "__module__", ""))
    names = getattr(inner, "__globals__", None) or getattr(module, "__dict__", {})
    holder = type("Holder", (), {"__annotations__": {"value": annotation}})
    try:
        return typing.get_type_hints(holder, names, scope, include_extras=True)["value"]
    except Exception as error:
        _warn_once(getattr(inner, "__qualname__", "a function"), str(annotation), str(error))
        return Any


@functools.lru_cache(maxsize=1024)
def _warn_once(function: str, annotation: str, error: str) -> None:
    log.warning("%s gets plain JSON for the annotation %s: %s", function, annotation, error)
