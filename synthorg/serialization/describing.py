"""Writing the note that says what a value is, beyond its JSON."""

import enum
from collections import deque
from collections.abc import Mapping
from collections.abc import Set as AbstractSet
from datetime import datetime, time, timedelta
from typing import Any

from msgspec import UNSET
from msgspec.structs import replace

from synthorg.errors import RequestError
from synthorg.serialization import classes, standard
from synthorg.serialization.annotations import SCALARS
from synthorg.serialization.classes import MISSING
from synthorg.serialization.encoding import in_order, to_plain
from synthorg.serialization.notes import NO_NOTE, Note
from synthorg.tasks.validation import MAX_DEPTH

_MINUTE = timedelta(minutes=1)
INT_KEY = Note(("int",))
#: A model writes bytes as the text that they spell.
UTF8 = "utf-8"


class Description:
    """The note on `value`, given that `data` is the JSON that was written for it."""

    def __init__(self, value: object, data: object) -> None:
        #: Whether any reader, whatever its annotation, would need the note to get the value.
        self.is_telling = False
        #: Whether an instance in it has validators or the like, or fields that were not set.
        self.needs_note = False
        #: Whether a part of it has no JSON.
        self.has_opaque = False
        #: How many keys are of a type that JSON has no text for.
        self.odd_keys = 0
        self._around: set[int] = set()
        self._private_depth = 0
        self.note = self._describe(value, data)

    def _describe(self, value: Any, data: Any) -> Note | None:
        kind = type(value)
        if kind in SCALARS:
            return None if type(data) is kind and data == value else Note(value=to_plain(value))
        if isinstance(value, enum.Enum):
            self.is_telling = True
            name = value.value if isinstance(value, enum.Flag) else value.name
            return Note(classes.names_of(kind), detail=name, value=_differing(value, data))
        if id(value) in self._around or len(self._around) > MAX_DEPTH:
            return self._opaque(value)
        self._around.add(id(value))
        try:
            if classes.has_fields(kind):
                return self._instance(value, data)
            if isinstance(value, Mapping):
                return self._mapping(value, data)
            if isinstance(value, list | tuple | deque | AbstractSet):
                return self._collection(value, data)
            return self._leaf(value, data)
        finally:
            self._around.discard(id(value))

    def _leaf(self, value: Any, data: Any) -> Note | None:
        if standard.is_lazy(value):
            return self._describe(standard.simplify(value), data)
        names, detail = classes.names_of(type(value)), standard.detail_of(value)
        if type(value) is bytes and isinstance(data, str) and data.encode() == value:
            return Note(names, detail=UTF8)
        self.is_telling |= detail is not None
        if isinstance(value, datetime | time) and (value.utcoffset() or _MINUTE) % _MINUTE:
            # The JSON has the offset in whole minutes.
            return Note(names, value.isoformat(), detail)
        return Note(names, _differing(value, data), detail)

    def _collection(self, value: Any, data: Any) -> Note | None:
        own = UNSET
        if not (isinstance(data, list) and len(data) == len(value)):
            data = own = to_plain(value)
        members = value
        if isinstance(value, AbstractSet) and to_plain(list(value)) != data:
            members = in_order(value)
        return _container(value, list, own, (), tuple(map(self._describe, members, data)))

    def _mapping(self, value: Any, data: Any) -> Note | None:
        own = UNSET
        if not (isinstance(data, dict) and len(data) == len(value)):
            data = own = to_plain(value)
        keys = tuple(map(self._key, value, data))
        items = tuple(map(self._describe, value.values(), data.values()))
        return _container(value, dict, own, keys, items)

    def _key(self, key: object, text: str) -> Note | None:
        if type(key) is int and str(key) == text:
            return INT_KEY
        if type(key) is str or (own := to_plain(key)) == text:
            return self._describe(key, text)
        self.odd_keys += own is None or isinstance(own, bool | list | dict)
        return replace(self._describe(key, own) or NO_NOTE, value=own)

    def _instance(self, value: Any, data: Any) -> Note:
        kind = type(value)
        self.is_telling = True

        declared, (fields, extra, private) = classes.fields_of(kind), classes.parts_of(value)
        written = by_key(kind, data)
        notes = {}
        for name, part in fields.items():
            if note := self._part(part, written.get(declared[name].key, MISSING)):
                notes[name] = note
        extras = {
            name: self._part(part, written.get(name, MISSING)) for name, part in extra.items()
        }
        given = value.__pydantic_fields_set__ if classes.is_model(kind) else fields
        unset = tuple([name for name in fields if name not in given])
        self.needs_note |= bool(unset) or classes.runs_code(kind)
        return Note(
            classes.names_of(kind),
            fields=notes | extras,
            private={name: self._private(part) for name, part in private.items()},
            unset=unset,
        )

    def _private(self, value: object) -> Note | None:
        # These may link instances to their parents and to each other, without end.
        if type(value) not in SCALARS and (id(value) in self._around or self._private_depth > 1):
            return self._opaque(value)
        self._private_depth += 1
        try:
            return self._part(value, MISSING)
        finally:
            self._private_depth -= 1

    def _part(self, value: object, data: object) -> Note | None:
        try:
            if data is not MISSING:
                return self._describe(value, data)
            data = to_plain(value)
            return replace(self._describe(value, data) or NO_NOTE, value=data)
        except RequestError:
            return self._opaque(value)

    def _opaque(self, value: object) -> Note:
        self.has_opaque = True
        return Note(classes.names_of(type(value)), opaque=True)


def by_key(kind: Any, data: Any) -> Mapping[str, Any]:
    """Return the JSON of an instance's fields, whatever form its class is written in."""
    if getattr(kind, "__pydantic_root_model__", False):
        return {"root": data}
    if issubclass(kind, tuple) and isinstance(data, list):
        return dict(zip(classes.fields_of(kind), data, strict=False))
    return data if isinstance(data, dict) else {}


def type_name(data: object, note: Note) -> str:
    data = data if note.value is UNSET else note.value
    return note.types[0].partition(":")[0][:100] if note.types else type(data).__name__


def is_standard(note: Note) -> bool:
    """Whether the value can be rebuilt with no annotation."""
    return not note.types or note.types[0] in standard.TYPES


def classes_in(note: Note | None) -> set[str]:
    """Name the classes in a value that only an annotation can lead to."""
    if note is None:
        return set()
    parts = (*note.items, *note.keys, *note.fields.values(), *note.private.values())
    return (set() if is_standard(note) else {type_name(None, note)}).union(*map(classes_in, parts))


def _differing(value: object, data: object) -> Any:
    own = to_plain(value)
    return UNSET if type(own) is type(data) and own == data else own


def _container(
    value: object, native: type, own: Any, keys: tuple[Any, ...], items: tuple[Any, ...]
) -> Note | None:
    note = Note(
        () if type(value) is native else classes.names_of(type(value)),
        own,
        standard.detail_of(value) if type(value) is not native else None,
        items if any(items) else (),
        keys if any(keys) else (),
    )
    return None if note == NO_NOTE else note
