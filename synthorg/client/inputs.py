"""Python's own types for durations, ids and keys, as the numbers and text that the API takes.

Any other value is returned as it is, for the caller's checks to refuse.
"""

import enum
from collections.abc import Iterable, Mapping
from datetime import timedelta
from typing import Any, Protocol, TypeVar
from uuid import UUID

from synthorg.tasks.validation import invalid

T = TypeVar("T")


class HasId(Protocol):
    @property
    def id(self) -> str: ...


Duration = float | timedelta
#: An id, a key or a name. What is not text stands for its text: `7` and `"7"` are the same.
Label = str | int | UUID | enum.Enum

_DURATIONS = frozenset({"delay", "timeout", "backoff", "every"})
_IDS = frozenset({"id", "parent_id", "task_id"})
_LABELS = frozenset({"name", "queue", "tier", "tenant", "idempotency_key", "concurrency_key"})


def as_seconds(span: T | timedelta) -> T | float:
    return span.total_seconds() if isinstance(span, timedelta) else span


def as_text(label: object) -> Any:
    if type(label) is str:
        return label
    if isinstance(label, enum.Enum):
        label = label.value
    if isinstance(label, UUID):
        return str(label)
    # By `__index__`, since numpy's integers are not ints.
    if hasattr(label, "__index__") and not isinstance(label, bool):
        return str(label.__index__())
    return label


def as_id(task: object) -> Any:
    """Take a handle or a task as well."""
    return as_text(task if isinstance(task, enum.Enum) else getattr(task, "id", task))


def as_ids(tasks: object, field: str) -> list[Any]:
    if isinstance(tasks, str | bytes) or not isinstance(tasks, Iterable):
        raise invalid(field, "expected a list of handles or ids")
    return [as_id(task) for task in tasks]


def as_fields(fields: Mapping[str, Any], *, keep_none: bool = True) -> dict[str, Any]:
    """Convert the options of a task or a schedule, or a filter, each by its name."""
    return {
        key: value if value is None else _as_field(key, value)
        for key, value in fields.items()
        if keep_none or value is not None
    }


def _as_field(key: str, value: object) -> object:
    if key in _DURATIONS:
        return as_seconds(value)
    if key in _LABELS:
        return as_text(value)
    if key in _IDS:
        return as_id(value)
    if key == "depends_on":
        return as_ids(value, key)
    if key == "task" and isinstance(value, Mapping):
        return as_fields(value)
    return value.value if isinstance(value, enum.Enum) else value
