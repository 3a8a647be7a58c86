"""From JSON and its note to the value that was sent.

A note only chooses among the classes that the annotation names and their loaded subclasses. Where
it shows that something else was sent, such as a dict for a model, that part is validated like any
other JSON. Types and constraints hold even if a note is forged.
"""

import collections
import contextlib
import enum
import itertools
import types
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple, get_args, get_origin

from msgspec import UNSET
from typing_extensions import is_typeddict

from synthorg.serialization import annotations, classes, standard
from synthorg.serialization.annotations import SCALARS
from synthorg.serialization.classes import MISSING
from synthorg.serialization.decoding import DecodeError, validate
from synthorg.serialization.describing import INT_KEY, UTF8, classes_in, is_standard, type_name
from synthorg.serialization.encoding import path_step
from synthorg.serialization.instances import Instance
from synthorg.serialization.notes import NO_NOTE, Note

_COLLECTIONS = (list, tuple, set, frozenset, collections.deque)


class _Mode(NamedTuple):
    #: Take nothing but the very type that was sent. A union tries its arms so.
    exact: bool = False
    #: With `exact`, take a class by its name alone, as its module may be `__main__` to the sender.
    by_name: bool = False
    #: The value is in an instance, where even `Any` gets back the standard types.
    inside: bool = False
    #: A validator may have changed the value since its constraints were checked.
    converted: bool = False


class Restorer:
    """Restores one value. A result is `trusted`: it need not keep to its annotations.

    With `guards`, a validator outside any class, which has not seen the value yet, may refuse it.
    """

    def __init__(self, *, trusted: bool, guards: bool = False) -> None:
        self._guards = guards
        self._lossy = False
        self._trusted = trusted
        #: Whether the note had to choose between classes or the arms of a union.
        self.has_chosen = False
        #: Whether a value of the right type could not be rebuilt.
        self.is_unfit = False
        self._found: dict[tuple[type, str], type | None] = {}
        # A union tries an arm several times, and nested unions would multiply that.
        self._errors: dict[tuple[type, int], DecodeError] = {}

    def restore(self, annotation: Any, data: Any, note: Note | None) -> Any:
        try:
            return self._restore(annotation, data, note, _Mode())
        except RecursionError:
            self.is_unfit = True
            raise DecodeError("", "the value is nested too deeply") from None
        except DecodeError:
            if self._lossy or not (self._trusted and self.is_unfit):
                raise
        # Not at first, since an instance further out may be able to make what is missing.
        self._lossy, self._errors = True, {}
        return self.restore(annotation, data, note)

    def _restore(self, annotation: Any, data: Any, note: Note | None, mode: _Mode) -> Any:
        if note is None:
            if type(data) is annotation and annotation in SCALARS:
                return data
            note = NO_NOTE
        if note.opaque:
            raise DecodeError(
                "", f"a value of type {type_name(data, note)} cannot be written as JSON"
            )
        data = data if note.value is UNSET else note.value
        bare, metadata = annotations.unwrap(annotation)
        try:
            value = self._as_sent(bare, data, note, mode)
        except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError) as error:
            raise DecodeError(
                "", f"this {type_name(data, note)} cannot be rebuilt: {error}"
            ) from None
        if value is MISSING:
            if mode.exact:
                raise DecodeError("", f"got {type_name(data, note)}")
            return self._convert(annotation, data, note, mode)
        if metadata and not (self._trusted or mode.converted):
            if not mode.inside and any(map(annotations.is_validator, metadata)):
                self._guard(annotation, data, note)
            elif problem := annotations.broken_limit(metadata, value):
                raise DecodeError("", problem)
        return value

    def _guard(self, annotation: Any, data: Any, note: Note) -> None:
        if not self._guards:
            return
        if not classes_in(note):
            validate(annotation, data)
            return
        # Instances are not validated again, and the validator may change the copy that it gets.
        bare, metadata = annotations.unwrap(annotation)
        copy = self._as_sent(bare, data, note, _Mode())
        if problem := annotations.broken_limit(metadata, copy) or annotations.refusal(
            metadata, copy
        ):
            raise DecodeError("", problem)

    def _convert(self, annotation: Any, data: Any, note: Note, mode: _Mode) -> Any:
        """Read a value that was not of its annotated type."""
        if mode.converted and is_standard(note):
            # Its class made it so. That stands if the type would take its JSON.
            if not self._trusted:
                validate(annotations.unwrap(annotation)[0], data)
            return self._restore(Any, data, note, mode)
        value = validate(annotation, data)
        is_time = note.types in (("datetime",), ("time",))
        return standard.with_zone(value, note.detail) if is_time else value

    def _as_sent(self, annotation: Any, data: Any, note: Note, mode: _Mode) -> Any:
        """Return the value, or `MISSING` if it is not of this type."""
        if annotation is Any or annotation is object:
            if not mode.inside or note is NO_NOTE:
                return data
            known = (standard.TYPES[name] for name in note.types if name in standard.TYPES)
            if (kind := next(known, None if note.types else type(data))) is None or note.fields:
                return data
            annotation, mode = kind, mode._replace(exact=False)
        if isinstance(annotation, type) and note.types[:1] == classes.names_of(annotation)[:1]:
            if classes.has_fields(annotation):
                return self._instance(annotation, annotation, data, note, mode)
        elif annotations.is_union(annotation):
            return self._union(annotation, data, note, mode)
        origin, arguments = get_origin(annotation) or annotation, get_args(annotation)
        if origin is Literal:
            return self._literal(arguments, data, note)
        if not isinstance(origin, type):
            return MISSING
        if is_typeddict(origin):
            return self._typed_dict(annotation, data, note, mode)
        kind = self._find(origin, data, note, mode)
        if kind is not None and note.types and classes.has_fields(kind):
            return self._instance(kind, annotation, data, note, mode)
        if kind is None and not mode.exact:
            if origin is float and mode.inside and type(data) is int and not note.types:
                return data
            # A tuple for a list is converted, but its items are still what they were.
            is_container = origin in (*_COLLECTIONS, dict) or origin.__module__ == "collections.abc"
            if is_container and not (note.fields or mode.converted):
                kind = origin if origin in (*_COLLECTIONS, dict) else type(data)
                kind = kind if issubclass(kind, origin) and isinstance(data, list | dict) else None
        if kind is None:
            return MISSING
        if issubclass(kind, enum.Enum):
            return kind(note.detail) if issubclass(kind, enum.Flag) else kind[note.detail]
        if issubclass(kind, dict):
            return self._mapping(kind, arguments, data, note, mode)
        if issubclass(kind, _COLLECTIONS):
            return self._collection(kind, origin, arguments, data, note, mode)
        return _leaf(kind, data, note)

    def _find(self, origin: type, data: Any, note: Note, mode: _Mode) -> type | None:
        """Return the class that was sent, or else its nearest base, if `origin` allows it."""
        if not note.types:
            kind = type(data)
            is_text = kind is str and origin is not str  # It is a Sequence, but not of items.
            fits = _is_subclass(kind, origin) and not is_text and (kind, origin) != (bool, int)
            return kind if fits else None
        for name in note.types[:1] if mode.exact else note.types:
            if (origin, name) not in self._found:
                self._found[origin, name] = _named(origin, name)
            found = self._found[origin, name]
            if found and (mode.by_name or not mode.exact or classes.name_of(found) == name):
                self.has_chosen |= found is not origin and classes.has_fields(found)
                return found
        return None

    def _union(self, annotation: Any, data: Any, note: Note, mode: _Mode) -> Any:
        arms = list(annotations.arms_of(annotation))
        if data is None and not note.types and types.NoneType in arms:
            return None
        arms = [arm for arm in arms if arm is not types.NoneType]
        if len(arms) == 1:
            return self._restore(arms[0], data, note, mode)
        self.has_chosen = True
        for by_name in (mode.by_name,) if mode.exact else (False, True):
            exact = mode._replace(exact=True, by_name=by_name)
            for arm in arms:
                with contextlib.suppress(DecodeError):
                    return self._restore(arm, data, note, exact)
        if mode.exact or not (note.types or note.items):
            return MISSING
        errors = []
        for arm in self._likely(arms, data, note):
            try:
                return self._restore(arm, data, note, mode)
            except DecodeError as error:
                errors.append(error)
        if errors and note.types:
            raise errors[0]
        return MISSING

    def _likely(self, arms: list[Any], data: Any, note: Note) -> Iterator[Any]:
        """Yield the arms that name the value's class, and then those that name its bases."""
        lineage: list[tuple[str, ...]] = [(name,) for name in note.types]
        for names in lineage or [()]:
            for arm in arms:
                bare = annotations.unwrap(arm)[0]
                origin = dict if is_typeddict(bare) else get_origin(bare) or bare
                if isinstance(origin, type) and self._find(origin, data, Note(names), _Mode()):
                    yield arm

    def _literal(self, choices: tuple[Any, ...], data: Any, note: Note) -> Any:
        for choice in choices:
            if kind := self._find(type(choice), data, note, _Mode()):
                value = self._as_sent(kind, data, note, _Mode())
                if value == choice:
                    return choice
        return MISSING

    def _collection(
        self,
        kind: Any,
        origin: type,
        arguments: tuple[Any, ...],
        data: Any,
        note: Note,
        mode: _Mode,
    ) -> Any:
        if not isinstance(data, list):
            return MISSING
        each: Iterable[Any] = itertools.repeat(arguments[0] if arguments else Any)
        if origin is tuple and arguments and arguments[-1] is not Ellipsis:
            if len(arguments) != len(data):
                return MISSING
            each = arguments
        items = [
            self._part(index, annotation, item, item_note, mode)
            for index, (item, annotation, item_note) in enumerate(
                zip(data, each, _padded(note.items), strict=False)
            )
        ]
        if kind is collections.deque:
            return collections.deque(items, note.detail)
        return items if kind is list else kind(items)

    def _mapping(
        self, kind: Any, arguments: tuple[Any, ...], data: Any, note: Note, mode: _Mode
    ) -> Any:
        if not isinstance(data, dict):
            return MISSING
        of_keys, of_items = (*arguments, Any, Any)[:2]
        made = kind()
        if kind is collections.defaultdict:
            made.default_factory = standard.TYPES.get(note.detail)
        notes = zip(data.items(), _padded(note.keys), _padded(note.items), strict=False)
        for (text, item), key_note, item_note in notes:
            key = self._key(of_keys, text, key_note, mode)
            made[key] = self._part(text, of_items, item, item_note, mode)
        return made

    def _key(self, annotation: Any, text: str, note: Note | None, mode: _Mode) -> Any:
        if annotation is Any and not mode.inside:
            return text
        try:
            if note == INT_KEY:
                return self._part(text, annotation, int(text), None, mode)
            return self._part(text, annotation, text, note, mode)
        except DecodeError:
            if mode.exact:
                raise
        [key] = validate(types.GenericAlias(dict, (annotation, Any)), {text: None})
        return key

    def _typed_dict(self, annotation: Any, data: Any, note: Note, mode: _Mode) -> Any:
        origin = get_origin(annotation) or annotation
        hints = annotations.hints_of(origin)
        if not isinstance(data, dict) or note.fields or (mode.exact and data.keys() - hints.keys()):
            return MISSING
        optional = {name for name, hint in hints.items() if "NotRequired[" in repr(hint)[:40]}
        if origin.__required_keys__ - optional - data.keys():
            return MISSING
        variables = annotations.type_arguments(origin, annotation)
        return {
            key: self._part(
                key, annotations.substitute(hints.get(key, Any), variables), item, item_note, mode
            )
            for (key, item), item_note in zip(data.items(), _padded(note.items), strict=False)
        }

    def _instance(self, kind: Any, annotation: Any, data: Any, note: Note, mode: _Mode) -> Any:
        # The class settles which arm was meant, unless two arms are one generic class.
        is_generic = bool(get_args(annotation)) or "[" in annotation.__name__
        exact = mode.exact and is_generic

        def restore(name: str, hint: Any, part: Any, its_note: Note | None, converted: bool) -> Any:
            return self._part(
                name, hint, part, its_note, _Mode(exact, mode.by_name, True, converted)
            )

        if (known := self._errors.get((kind, id(note)))) and not is_generic:
            raise DecodeError(known.path, str(known))
        instance = Instance(
            kind, data, note, restore, trusted=self._trusted, exact=exact, lossy=self._lossy
        )
        try:
            return instance.build(annotation)
        except DecodeError as error:
            self.is_unfit |= not exact
            self._errors[kind, id(note)] = DecodeError(error.path, str(error))
            raise

    def _part(
        self, key: str | int, annotation: Any, data: Any, note: Note | None, mode: _Mode
    ) -> Any:
        try:
            return self._restore(annotation, data, note, mode)
        except DecodeError as error:
            error.path = path_step(key) + error.path
            raise


def _named(origin: type, name: str) -> type | None:
    if (known := standard.TYPES.get(name)) is not None:
        return known if _is_subclass(known, origin) else None
    # Whatever is loaded has subclasses of `str` and `dict`, which no annotation meant to allow.
    is_open = origin.__module__ not in ("builtins", "collections.abc", "typing", "abc")
    candidates = list(classes.subclasses(origin)) if is_open else []
    if generic := getattr(origin, "__pydantic_generic_metadata__", {}).get("origin"):
        candidates.append(generic)
    found = [each for each in candidates if each.__name__ == name.rpartition(":")[0]]
    same = [each for each in found if classes.name_of(each) == name]
    return next(iter(same or found), None)


def _leaf(kind: Any, data: Any, note: Note) -> Any:
    if kind in SCALARS:
        return data if type(data) is kind else MISSING
    if kind is bytes and note.detail == UTF8:
        return data.encode()
    if (value := standard.rebuild(kind, data, note.detail)) is not NotImplemented:
        return value
    if issubclass(kind, SCALARS) and issubclass(kind, type(data)):
        return type(data).__new__(kind, data)
    return MISSING


def _is_subclass(kind: type, origin: type) -> bool:
    try:
        return issubclass(kind, origin)
    except TypeError:
        return False


def _padded(notes: tuple[Note | None, ...]) -> Iterator[Note | None]:
    return itertools.chain(notes, itertools.repeat(None))
