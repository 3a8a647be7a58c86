"""A handler's parameters: their schema, and fitting a task's arguments to them."""

import contextlib
import functools
import inspect
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from inspect import Parameter
from typing import Any

import msgspec
from msgspec import Raw

from synthorg.errors import InvalidRequest, RequestError, did_you_mean
from synthorg.serialization import notes
from synthorg.serialization.announced import describe_call
from synthorg.serialization.decoding import DecodeError, resolve
from synthorg.serialization.describing import Description
from synthorg.serialization.encoding import Reliance, encode_arguments, encode_value, is_json_value
from synthorg.serialization.notes import Note
from synthorg.serialization.restoring import Restorer
from synthorg.serialization.shape import Shape, shape_for
from synthorg.tasks.validation import MAX_VALUE_BYTES, invalid, too_large

_positional = msgspec.json.Decoder(list[Raw] | None).decode
_named = msgspec.json.Decoder(dict[str, Raw] | None).decode

_BY_POSITION = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
_BY_NAME = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)
_WORDS = {"": "null", "true": "true", "yes": "true", "false": "false", "no": "false"}
_NUMBER = re.compile(r"(?:(-)|\+?)0*([0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?)")

_IF_WRAPPED = "; if its decorator changes the arguments, set `__signature__` on the wrapper"

#: The field that an error names, and what reads it.
_Slot = tuple[str, Shape]


class Signature:
    """`scope` has the local names that the function's annotations may refer to."""

    def __init__(self, function: Callable[..., object], scope: dict[str, Any]) -> None:
        self._resolve = functools.partial(resolve, function, scope=scope)
        self._parameters = _parameters(function)
        self._shapes = {
            each.name: shape_for(_accepted(each, resolve(function, each.annotation, scope)))
            for each in self._parameters
        }
        self._is_wrapped = hasattr(function, "__wrapped__")
        self._slots = functools.lru_cache(maxsize=64)(self._bind)
        self._needs_no_note = all(each.needs_no_note for each in self._shapes.values())

    def encode(
        self, args: Sequence[object], kwargs: Mapping[str, object] | None
    ) -> tuple[bytes, bytes]:
        """Encode a call, or raise `InvalidRequest` if an argument would not arrive as it is."""
        if self._needs_no_note:
            return encode_arguments(args, kwargs)
        try:
            (positional, named), refusal = encode_arguments(args, kwargs, Reliance.BYTES), None
        except InvalidRequest as error:
            (positional, named), refusal = encode_arguments(args, kwargs, Reliance.KEYS), error
        try:
            by_position, by_name = self._slots(len(args), tuple(kwargs or ()))
        except (InvalidRequest, TypeError):
            # The worker has the last word on that, since its code may be newer.
            if refusal is None:
                return positional, named
            raise refusal from None
        if refusal is not None:
            values = (*args, *(kwargs or {}).values())
            for (field, shape), value in zip(by_position + by_name, values, strict=True):
                shape.encode(value, field)
        positional = _with_notes(positional, by_position, args, _positional(positional) or ())
        if kwargs:
            named = _with_notes(named, by_name, kwargs.values(), (_named(named) or {}).values())
        if (size := len(positional) + len(named)) > MAX_VALUE_BYTES + len("{}"):
            raise too_large("args", size, MAX_VALUE_BYTES)
        return positional, named

    def decode(
        self, args: Raw | bytes, kwargs: Raw | bytes
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        positional, named = _positional(args) or (), _named(kwargs) or {}
        by_position, by_name = self._slots(len(positional), tuple(named))
        if self._needs_no_note:
            values = tuple(map(_fit, by_position, positional))
            if not named:
                return values, {}
            return values, dict(zip(named, map(_fit, by_name, named.values()), strict=True))
        by_key = map(_fit, by_name, named.values(), _notes_in(kwargs))
        return (
            tuple(map(_fit, by_position, positional, _notes_in(args))),
            dict(zip(named, by_key, strict=True)),
        )

    def schema(self) -> dict[str, Any]:
        properties: dict[str, Any] = {}
        definitions: dict[str, Any] = {}
        required = []
        for parameter in self._of_kind(*_BY_POSITION, *_BY_NAME):
            schema = properties[parameter.name] = self._shapes[parameter.name].decoder.schema()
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
        by_position = [(each.name, self._shapes[each.name]) for each in filled]
        if count > len(filled):
            if not (rest := self._of_kind(Parameter.VAR_POSITIONAL)):
                raise invalid("args", f"expected at most {len(filled)} by position, got {count}")
            name = rest[0].name
            extra = range(count - len(filled))
            by_position += [(f"{name}[{index}]", self._shapes[name]) for index in extra]

        known = {each.name: each for each in self._of_kind(*_BY_NAME)}
        by_name = []
        for key in keys:
            if key in known:
                if any(each.name == key for each in filled):
                    raise invalid(key, "given both by position and by name")
                filled.append(known[key])
                by_name.append((key, self._shapes[key]))
            elif rest := self._of_kind(Parameter.VAR_KEYWORD):
                by_name.append((key[:100], self._shapes[rest[0].name]))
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


def encode_call(args: Sequence[object], kwargs: Mapping[str, object] | None) -> tuple[bytes, bytes]:
    """Encode a call to a handler that is known only by name. Instances still say what they are."""
    positional, named = encode_arguments(args, kwargs)
    return _described(positional, args), _described(named, kwargs) if kwargs else named


def _described(data: bytes, values: Any) -> bytes:
    if is_json_value(values):
        return data
    plain = msgspec.json.decode(data)
    if isinstance(plain, dict):
        values, plain = values.values(), plain.values()
    found = map(Description, values, plain)
    items = tuple(each.note if each.is_telling and not each.has_opaque else None for each in found)
    return notes.attach(data, Note(items=items)) if any(items) else data


def _with_notes(
    data: bytes, slots: list[_Slot], values: Iterable[object], raws: Iterable[Raw]
) -> bytes:
    arguments = zip(slots, values, raws, strict=True)
    found = [shape.note_for(value, raw, field) for (field, shape), value, raw in arguments]
    if not any(note for note, _ in found):
        return data
    items = tuple(note for note, _ in found)
    return notes.attach(data, Note(items=items), ambiguous=any(each for _, each in found))


def _notes_in(data: Raw | bytes) -> Iterator[Note | None]:
    note = notes.detach(bytes(data))[1]
    return itertools.chain(note.items if note else (), itertools.repeat(None))


def _fit(slot: _Slot, raw: Raw, note: Note | None = None) -> Any:
    field, shape = slot
    try:
        if note is None:
            return shape.decode(raw)
        return Restorer(trusted=False, guards=True).restore(
            shape.annotation, msgspec.json.decode(raw), note
        )
    except DecodeError as error:
        for reading in _readings(raw):
            with contextlib.suppress(DecodeError, msgspec.DecodeError, RecursionError):
                return shape.decode(reading.encode())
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
