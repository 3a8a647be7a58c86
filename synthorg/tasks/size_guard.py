"""Finding an overlong list in a body without building it.

A list's length is validated only once it is whole, and 32 MiB of `0,` would take a gigabyte.
"""

import functools
from typing import Any

import msgspec
from msgspec import Raw, inspect

#: More items than this, in a field that is neither a batch nor a user's value, are refused.
MAX_ITEMS = 200_000


@functools.cache
def _unparsed(names: tuple[str, ...], *, array_like: bool = False) -> type[Any]:
    """A struct that takes these fields unparsed, and skips all others."""
    fields = [(name, Raw, msgspec.UNSET) for name in names]
    return msgspec.defstruct("Unparsed", fields, array_like=array_like)


def find_oversized_list(data: bytes, shape: Any, batch: int) -> tuple[str, int] | None:
    """Return the first field that has too many items, and how many it may have.

    A list whose stated limit is at most `batch` is counted; other fields go by their commas.
    """
    return _find_in_struct(data, inspect.type_info(shape), batch) if _has_many_items(data) else None


def _has_many_items(data: bytes | Raw) -> bool:
    return len(data) > MAX_ITEMS and bytes(data).count(b",") > MAX_ITEMS


def _find_in_item(data: Raw, info: inspect.Type, batch: int) -> tuple[str, int] | None:
    is_large_object = memoryview(data)[0] == ord("{") and _has_many_items(data)
    return _find_in_struct(data, info, batch) if is_large_object else None


def _find_in_struct(data: bytes | Raw, info: inspect.Type, batch: int) -> tuple[str, int] | None:
    if not isinstance(info, inspect.StructType):
        return None
    found = msgspec.json.decode(data, type=_unparsed(tuple(each.name for each in info.fields)))
    for field in info.fields:
        kind, value = _plain(field.type), getattr(found, field.name)
        if value is msgspec.UNSET or isinstance(kind, inspect.RawType):
            continue
        if not _has_many_items(value):
            continue
        most = getattr(kind, "max_length", None)
        if isinstance(kind, inspect.StructType):
            if inner := _find_in_item(value, kind, batch):
                return f"{field.name}.{inner[0]}", inner[1]
        elif isinstance(kind, inspect.ListType) and most and most <= batch:
            places = _unparsed(tuple(f"p{n}" for n in range(most + 1)), array_like=True)
            first = (
                msgspec.json.decode(value, type=places)
                if memoryview(value)[0] == ord("[")
                else None
            )
            if getattr(first, f"p{most}", msgspec.UNSET) is not msgspec.UNSET:
                return field.name, most
            for index in range(most):
                if (item := getattr(first, f"p{index}", msgspec.UNSET)) is msgspec.UNSET:
                    break
                if inner := _find_in_item(item, _plain(kind.item_type), batch):
                    return f"{field.name}[{index}].{inner[0]}", inner[1]
        elif isinstance(kind, inspect.ListType | inspect.DictType):
            return field.name, most or MAX_ITEMS
    return None


def _plain(kind: inspect.Type) -> inspect.Type:
    """Strip annotations, and `| None`."""
    if isinstance(kind, inspect.Metadata):
        return _plain(kind.type)
    if isinstance(kind, inspect.UnionType):
        return _plain(next(t for t in kind.types if not isinstance(t, inspect.NoneType)))
    return kind
