"""Putting one instance together again from its JSON and its note, without its validators."""

import contextlib
from collections.abc import Callable
from typing import Any, get_args

from msgspec import UNSET

from synthorg.serialization import annotations, classes
from synthorg.serialization.classes import MISSING
from synthorg.serialization.decoding import DecodeError, validate
from synthorg.serialization.describing import (
    Description,
    by_key,
    classes_in,
    type_name,
)
from synthorg.serialization.encoding import path_step, to_plain
from synthorg.serialization.notes import NO_NOTE, Note

#: Restores a part, given its name, annotation, JSON and note, and whether it was converted.
Restore = Callable[[str, Any, Any, Note | None, bool], Any]


class Instance:
    """With `exact`, a part that does not fit is an error at once. With `trusted` it may stand,
    and with `lossy` a part that cannot be made again may be left as the class makes it."""

    def __init__(
        self,
        kind: Any,
        data: Any,
        note: Note,
        restore: Restore,
        *,
        trusted: bool,
        exact: bool,
        lossy: bool,
    ) -> None:
        self._kind = kind
        self._data = data
        self._note = note
        self._restore = restore
        self._trusted = trusted
        self._exact = exact
        self._lossy = lossy
        self._declared = classes.fields_of(kind)
        self._written = by_key(kind, data)
        self._unset = note.unset
        self._failed: dict[str, tuple[Note, DecodeError]] = {}

    def build(self, annotation: Any) -> Any:
        fields, extra, private = self._fields(annotation), self._extra(), self._private()
        try:
            made = self._remake() if self._failed else None
        except DecodeError:
            # In a result, a part that was never written is not worth losing the others for.
            if not self._lossy or any(name in self._written for name in self._failed):
                raise
            made = None
            for name in self._failed.keys() & self._declared.keys():
                if (default := classes.default_of(self._kind, name, fields)) is MISSING:
                    raise
                fields[name] = default
        if issubclass(self._kind, tuple):
            values = [fields[n] if n in fields else getattr(made, n) for n in self._declared]
            return tuple.__new__(self._kind, values)
        made = classes.blank(self._kind) if made is None else made
        classes.fill(made, fields, extra, private, self._unset)
        return made

    def _fields(self, annotation: Any) -> dict[str, Any]:
        kind = self._kind
        is_generic = hasattr(kind, "__orig_bases__")
        variables = annotations.type_arguments(kind, annotation) if is_generic else {}
        # `Box(...)` for `Box[int]` is still a `Box`, but only the annotation knows its fields.
        is_bare = (
            isinstance(annotation, type) and annotation is not kind and kind in annotation.__mro__
        )
        hints = classes.fields_of(annotation) if is_bare else self._declared
        fields: dict[str, Any] = {}
        for name, field in self._declared.items():
            data, note = self._written.get(field.key, MISSING), self._note.fields.get(name)
            if note is None and type(data) in hints[name].scalars:
                fields[name] = data
                continue
            if data is MISSING and note is None:
                # The sender's class is older than this one.
                if (default := classes.default_of(kind, name, fields)) is MISSING:
                    self._fail(name, None, DecodeError(path_step(name), "this field is required"))
                else:
                    fields[name], self._unset = default, (*self._unset, name)
                continue
            hint = annotations.substitute(hints[name].annotation, variables)
            try:
                fields[name] = self._restore(name, hint, data, note, field.is_converted)
            except DecodeError as error:
                if (value := self._excused(name, data, note, fields)) is MISSING:
                    self._fail(name, note, error)
                else:
                    fields[name] = value
        return fields

    def _excused(self, name: str, data: Any, note: Note | None, fields: dict[str, Any]) -> Any:
        """Return a field that does not fit but may stand: its default, or a part of a result."""
        # Instances in it would be read as dicts, which is the last resort.
        if not self._exact and (self._lossy or not classes_in(note)):
            with contextlib.suppress(DecodeError):
                value = self._restore(name, Any, data, note, False)
                if self._trusted or value == classes.default_of(self._kind, name, fields):
                    return value
        return MISSING

    def _extra(self) -> dict[str, Any]:
        extra = {}
        if self._note.fields and getattr(self._kind, "model_config", {}).get("extra") == "allow":
            declared = annotations.hints_of(self._kind).get("__pydantic_extra__")
            hint = (*get_args(declared), Any, Any)[1]
            for name, note in self._note.fields.items():
                if name not in self._declared:
                    try:
                        extra[name] = self._restore(
                            name, hint, self._written.get(name), note, False
                        )
                    except DecodeError as error:
                        self._fail(name, note, error)
        return extra

    def _private(self) -> dict[str, Any]:
        private = {}
        for name, note in self._note.private.items():
            if (hint := classes.private_annotation(self._kind, name)) is MISSING:
                continue
            try:
                value = self._restore(name, hint, None, note, True)
                sent = classes_in(note)
                if lost := sent and sent - classes_in(Description(value, to_plain(value)).note):
                    problem = f"a value of type {min(lost)} needs an annotation here"
                    raise DecodeError(path_step(name), problem)
                private[name] = value
            except DecodeError as error:
                self._fail(name, note, error)
        return private

    def _fail(self, name: str, note: Note | None, error: DecodeError) -> None:
        if self._exact:
            raise error
        self._failed[name] = (note or NO_NOTE, error)

    def _remake(self) -> Any:
        """Let the class's own code make the parts that only it knows how to, and check them."""
        try:
            made = validate(self._kind, self._data)
            again = by_key(self._kind, to_plain(made))
        except Exception:
            # A validator may raise anything at a value that it has already converted.
            raise next(iter(self._failed.values()))[1] from None
        for name, (note, error) in () if self._lossy else self._failed.items():
            key = self._declared[name].key if name in self._declared else name
            sent, part = self._written.get(key), getattr(made, name, None)
            types = {base.__name__ for base in type(part).__mro__}
            if sent != again.get(key) or type_name(sent, note) not in types:
                raise error
            if note.value is not UNSET and note.value != to_plain(part):
                raise error
        return made
