"""Submissions that arrive over NATS, where four fields have a second spelling."""

import codecs

import msgspec
from msgspec import Raw

from synthorg.errors import RequestError
from synthorg.tasks import names, validation
from synthorg.tasks.submission import ValidatedSubmission, parse_one

_SPELLINGS = {"task_id": "id", "worker_type": "name", "payload": "kwargs", "model_tier": "tier"}


def _fields(data: bytes) -> dict[str, Raw]:
    fields = validation.decode(data.removeprefix(codecs.BOM_UTF8), dict[str, Raw])
    for other, usual in _SPELLINGS.items():
        if other in fields:
            if usual in fields:
                raise validation.invalid(
                    other, f"this is another spelling of {usual}; give only one"
                )
            fields[usual] = fields.pop(other)
    return fields


def parse_incoming(data: bytes, default_id: str | None = None) -> ValidatedSubmission:
    checked = parse_one(msgspec.json.encode(_fields(data)))
    checked.submission.id = checked.submission.id or default_id
    return checked


def id_in(data: bytes) -> str | None:
    """Return the task id that a refused message gave, if it can be made out."""
    try:
        task_id = validation.decode(_fields(data).get("id", b""), str)
    except RequestError:
        return None
    return task_id if names.matches(names.ID_PATTERN, task_id) else None
