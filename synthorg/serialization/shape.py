"""Writing and reading a value by an annotation. Arguments, results and steps all go through it."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

import msgspec
from msgspec import Raw

from synthorg.errors import InvalidRequest
from synthorg.serialization import annotations, binary, notes
from synthorg.serialization.caching import per_annotation
from synthorg.serialization.decoding import DecodeError, decoder_for, log, resolve
from synthorg.serialization.describing import Description
from synthorg.serialization.encoding import Reliance, encode_json, encode_value, to_plain
from synthorg.serialization.notes import NO_NOTE, Note
from synthorg.serialization.restoring import Restorer
from synthorg.tasks.validation import MAX_VALUE_BYTES, invalid

_parse = msgspec.json.decode


class Shape:
    """The type that a value is read as. Get one with `shape_for` or `returned_by`."""

    def __init__(self, annotation: Any) -> None:
        self.annotation = annotation
        #: Reads JSON that has no note, with all of the type's validators.
        self.decoder = decoder_for(annotation)
        self.decode = self.decoder.__call__
        self.needs_no_note = annotations.needs_no_note(annotation)
        self._has_validators = bool(annotations.validators_in(annotation))

    def write(self, value: object) -> bytes:
        """Encode a result. The work is done, so only what JSON cannot hold at all is refused."""
        if self.needs_no_note and (data := encode_json(value)) is not None:
            return data
        data = self.encode(value, "result")
        if self._is_simple(value):
            return data
        try:
            noted = self._with_note(value, data)
        except Exception as error:
            log.warning("a result is stored as plain JSON: %r", error)
            return data
        if len(noted) > MAX_VALUE_BYTES:
            log.warning("a result is stored as plain JSON, since it is too large to say more")
            return data
        return noted

    def encode(self, value: object, field: str) -> bytes:
        """Return the JSON alone. Any type may be a key, if this annotation leads back to it."""
        try:
            return encode_value(value, field, Reliance.BYTES)
        except InvalidRequest as refusal:
            data = encode_value(value, field, Reliance.KEYS)
            sent = Description(value, plain := _parse(data))
            with contextlib.suppress(DecodeError):
                restored = Restorer(trusted=True).restore(self.annotation, plain, sent.note)
                if Description(restored, to_plain(restored)).odd_keys == sent.odd_keys:
                    return data
            raise refusal from None

    def read(self, data: bytes | Raw, field: str = "result") -> Any:
        """Rebuild a result, or raise `InvalidRequest` with the place that does not fit."""
        try:
            return self._read(bytes(data))
        except DecodeError as error:
            raise invalid(field + error.path, str(error)) from None

    def read_or_plain(self, data: bytes) -> Any:
        """Python does not hold a function to its annotation, and the work has been paid for."""
        try:
            if notes.TAB in data or self._has_validators:
                return self._read(data)
            return self.decode(data)
        except DecodeError:
            return notes.read_plain(data)

    def note_for(self, value: object, raw: Raw, field: str) -> tuple[Note | None, bool]:
        """Return the note that an argument needs, if any, and whether its JSON is ambiguous.

        Raises `InvalidRequest` if the argument would not arrive as it is.
        """
        if self.needs_no_note or self._is_simple(value):
            return None, False
        data = _parse(raw)
        sent = Description(value, data)
        # Validators are not tried here. They may be slow, have effects, or depend on the time.
        alone = None if sent.needs_note or self._has_validators else self._alone(raw)
        if alone == (data, sent.note):
            return None, False
        restorer = Restorer(trusted=False)
        try:
            restored = restorer.restore(self.annotation, data, sent.note)
        except DecodeError as error:
            if restorer.is_unfit:
                raise invalid(field + error.path, str(error), "invalid_json") from None
            return None, False
        except Exception:
            # A wrong type, or an error in a validator, is for the worker to report.
            return None, False
        if self.decoder.may_misread and (
            change := binary.find_change(value, restored, exact=False)
        ):
            raise invalid(field + change[0], change[1], "invalid_json")
        if alone is not None and alone == _described(restored):
            return None, False
        return sent.note or NO_NOTE, restorer.has_chosen

    def _is_simple(self, value: Any) -> bool:
        """Whether the value is just what the annotation names, and JSON has all of it."""
        if (kind := type(value)) is not self.annotation:
            return False
        if kind is datetime:
            return not value.fold and (value.tzinfo is None or value.tzinfo is UTC)
        return kind in (UUID, date, timedelta, Decimal, bytes)

    def _with_note(self, value: object, data: bytes) -> bytes:
        plain = _parse(data)
        sent = Description(value, plain)
        has_room = isinstance(plain, list | dict)
        # A later task may read this by another annotation, such as a union of several results.
        if has_room and (sent.is_telling or self._has_validators):
            return notes.attach(data, sent.note or NO_NOTE)
        if self.needs_no_note or (alone := self._alone(data, is_result=True)) == (plain, sent.note):
            return data
        try:
            restored = Restorer(trusted=True).restore(self.annotation, plain, sent.note)
        except DecodeError:
            return data
        return data if alone == _described(restored) else notes.attach(data, sent.note or NO_NOTE)

    def _read(self, data: bytes) -> Any:
        data, note = notes.detach(data)
        if note is not None:
            return Restorer(trusted=True).restore(self.annotation, _parse(data), note)
        if self._has_validators and not data.endswith((b"]", b"}")):
            # A string or a number has no room for a note, and a plain call validates no result.
            with contextlib.suppress(DecodeError):
                return decoder_for(annotations.unwrap(self.annotation)[0])(data)
        return self.decode(data)

    def _alone(self, data: bytes | Raw, *, is_result: bool = False) -> object:
        """Describe what the JSON reads as without a note."""
        try:
            return _described(self._read(bytes(data)) if is_result else self.decode(data))
        except Exception:
            return None


def _described(value: object) -> tuple[object, Note | None]:
    data = to_plain(value)
    return data, Description(value, data).note


shape_for = per_annotation(Shape)


def returned_by(function: Callable[..., object], scope: dict[str, Any] | None = None) -> Shape:
    """Return the shape of a function's results. A class returns its instances."""
    try:
        annotation = inspect.signature(function).return_annotation
    except (TypeError, ValueError):
        annotation = Any
    inner = function.func if isinstance(function, functools.partial) else function
    annotation = inner if isinstance(inner, type) else annotation
    return shape_for(resolve(function, annotation, scope or {}))
