"""A handler's parameters: their schema, and fitting a task's arguments to them."""

import contextlib
import functools
import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from inspect import Parameter
from typing import Any

import msgspec
from msgspec import Raw

from synthorg.errors import InvalidRequest, RequestError, did_you_mean
from synthorg.serialization.announced import describe_call
from synthorg.serialization.decoding import DecodeError, Decoder, decoder_for, resolve
from synthorg.serialization.encoding import encode_for, encode_value
from synthorg.tasks.validation import invalid

_positional = msgspec.json.Decoder(list[Raw] | None).decode
_named = msgspec.json.Decoder(dict[str, Raw] | None).decode

_BY_POSITION = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_BY_NAME = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
_WORDS = {"": "null", "true": "true", "yes": "true", "false": "false", "no": "false"}
_NUMBER = re.compile(r"(?:(-)|\+?)0*([0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?)")

_IF_WRAPPED = "; if its decorator changes the arguments, set `__signature__` on the wrapper"

#: The field that an error names, and what reads it.
_Slot = tuple[str, Decoder]


class Signature:
    """`scope` has the local names that the function's annotations may refer to."""

    def __init__(self, function: Callable[..., object], scope: dict[str, Any]) -> None:
        self._resolve = functools.partial(resolve, function, scope=scope)
        self._parameters = _parameters(function)
        self._decoders = {
            each.name: decoder_for(_accepted(each, resolve(function, each.annotation, scope)))
            for each in self._parameters
        }
        self._is_wrapped = hasattr(function, "__wrapped__")
        self._slots = functools.lru_cache(maxsize=64)(self._bind)

    @functools.cached_property
    def may_misread(self) -> bool:
        return any(each.may_misread for each in self._decoders.values())

    def check(self, args: Sequence[object], kwargs: Mapping[str, object]) -> None:
        """Refuse bytes that would reach the handler as something else."""
        try:
            by_position, by_name = self._slots(len(args), tuple(kwargs))
        except (InvalidRequest, TypeError):
            # The worker has the last word on that, since its code may be newer.
            return
        arguments = [*args, *kwargs.values()]
        for (field, decoder), value in zip(by_position + by_name, arguments, strict=True):
            if decoder.may_misread:
                encode_for(decoder, value, field)

    def decode(
        self, args: Raw | bytes, kwargs: Raw | bytes
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        positional, named = _positional(args) or (), _named(kwargs) or {}
        by_position, by_name = self._slots(len(positional), tuple(named))
        return (
            tuple(map(_fit, by_position, positional)),
            dict(zip(named, map(_fit, by_name, named.values()), strict=True)) if named else {},
        )

    def schema(self) -> dict[str, Any]:
        properties: dict[str, Any] = {}
        definitions: dict[str, Any] = {}
        required = []
        for parameter in self._of_kind(*_BY_POSITION, *_BY_NAME):
            schema = properties[parameter.name] = self._decoders[parameter.name].schema()
            definitions |= schema.pop("$defs", {})
            if parameter.default is Parameter.empty:
                required.append(parameter.name)
            else:
                with contextlib.suppress(RequestError):
                    default = encode_value(parameter.default, "default", limit=4096)
                    schema["default"] = msgspec.json.decode(default)
        return {
            "type": "object",
            "properties": properties,
            "required": required,
            "additionalProperties": bool(self._of_kind(Parameter.VAR_KEYWORD)),
            **describe_call(self._parameters, self._resolve),
        } | ({"$defs": definitions} if definitions else {})

    def _of_kind(self, *kinds: object) -> list[Parameter]:
        return [each for each in self._parameters if each.kind in kinds]

    def _bind(self, count: int, keys: tuple[str, ...]) -> tuple[list[_Slot], list[_Slot]]:
        try:
            return self._match(count, keys)
        except InvalidRequest as error:
            if not self._is_wrapped:
                raise
            raise InvalidRequest(f"{error}{_IF_WRAPPED}", field=error.field) from None

    def _match(self, count: int, keys: tuple[str, ...]) -> tuple[list[_Slot], list[_Slot]]:
        """Find the parameter of each argument, by the rules of a call."""
        filled = self._of_kind(*_BY_POSITION)[:count]
        by_position = [(each.name, self._decoders[each.name]) for each in filled]
        if count > len(filled):
            if not (rest := self._of_kind(Parameter.VAR_POSITIONAL)):
                raise invalid("args", f"expected at most {len(filled)} by position, got {count}")
            name = rest[0].name
            extra = range(count - len(filled))
            by_position += [(f"{name}[{index}]", self._decoders[name]) for index in extra]

        known = {each.name: each for each in self._of_kind(*_BY_NAME)}
        by_name = []
        for key in keys:
            if key in known:
                if any(each.name == key for each in filled):
                    raise invalid(key, "given both by position and by name")
                filled.append(known[key])
                by_name.append((key, self._decoders[key]))
            elif rest := self._of_kind(Parameter.VAR_KEYWORD):
                by_name.append((key[:100], self._decoders[rest[0].name]))
            else:
                hint = did_you_mean(key, known) or f"; it takes {', '.join(known) or 'none'}"
                raise invalid(key[:100], f"the handler has no such parameter{hint}")

        provided = {each.name for each in filled}
        for parameter in self._of_kind(*_BY_POSITION, *_BY_NAME):
            if parameter.default is Parameter.empty and parameter.name not in provided:
                raise invalid(parameter.name, "this argument is required")
        return by_position, by_name


def _parameters(function: Callable[..., object]) -> list[Parameter]:
    """Those of the outermost wrapper that names them all, which is what a call must fit."""

    def names_all(layer: Callable[..., object]) -> bool:
        if hasattr(layer, "__signature__"):
            return True
        if not inspect.isfunction(layer):
            return False
        return not layer.__code__.co_flags & (inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)

    if inspect.isfunction(function):
        function = inspect.unwrap(function, stop=names_all)
    follow = not (inspect.isfunction(function) and names_all(function))
    return list(inspect.signature(function, follow_wrapped=follow).parameters.values())


def _accepted(parameter: Parameter, annotation: Any) -> Any:
    """`x: str = None` takes null, as it takes None in a plain call."""
    if parameter.default is None and annotation is not Any:
        with contextlib.suppress(TypeError):
            return annotation | None
    return annotation


def _fit(slot: _Slot, raw: Raw) -> Any:
    field, decode = slot
    try:
        return decode(raw)
    except DecodeError as error:
        for reading in _readings(raw):
            with contextlib.suppress(DecodeError, msgspec.DecodeError, RecursionError):
                return decode(reading.encode())
        raise invalid(field + error.path, str(error)) from None


def _readings(raw: Raw) -> Iterator[str]:
    """Yield the JSON that a string may stand for. Every cell of a CSV file is a string."""
    if not isinstance(value := msgspec.json.decode(raw), str):
        return
    text = value.strip()
    if text.lower() in _WORDS:
        yield _WORDS[text.lower()]
    elif len(text) < 400 and (number := _NUMBER.fullmatch(text)):
        yield (number[1] or "") + number[2]
        if whole := re.fullmatch(r"([0-9]+)\.0+", number[2]):
            yield (number[1] or "") + whole[1]
        if text in ("0", "1"):
            yield "true" if text == "1" else "false"
    elif text[0] in "[{":
        yield text
