"""From a name, options and arguments to the JSON of a submission."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any, Protocol, TypedDict

import msgspec
from msgspec import Raw

from synthorg import tracing
from synthorg.client import celery_names
from synthorg.client.inputs import HasId as HasId
from synthorg.client.inputs import Label, as_fields, as_text
from synthorg.client.submit_hooks import SubmitHook, added_metadata
from synthorg.client.target import Entry
from synthorg.errors import InvalidRequest
from synthorg.serialization.encoding import encode_value
from synthorg.serialization.signature import encode_call
from synthorg.tasks import validation
from synthorg.tasks.names import new_id
from synthorg.tasks.submission import Priority, Submission, check

# Room is left for what surrounds the entries.
_BATCH_BYTES = validation.MAX_REQUEST_BYTES - validation.MIB
_MISPLACED = celery_names.OPTIONS | {
    "args": "give the arguments to submit(...)",
    "kwargs": "give the arguments to submit(...)",
    "isolation": "it belongs to the handler, as in @app.task(isolation=...)",
}


class ParentTask(HasId, Protocol):
    """The running task that a submission is a child of."""

    def child_id(self, content: bytes) -> str: ...


class TaskOptions(TypedDict, total=False):
    """The fields of a submission, other than its name and arguments."""

    id: Label | None
    queue: Label | None
    tier: Label | None
    priority: Priority | None
    delay: float | timedelta | None
    run_at: datetime | None
    max_attempts: int | None
    timeout: float | timedelta | None
    backoff: float | timedelta | None
    idempotency_key: Label | None
    concurrency_key: Label | None
    concurrency_limit: int | None
    tenant: Label | None
    tokens: int | None
    depends_on: Iterable[Label | HasId] | None
    parent_id: Label | HasId | None
    metadata: Mapping[str, Any] | None
    trace: Mapping[str, str] | None


class Template:
    """A handler's name with options, checked and encoded once for any number of submissions."""

    def __init__(self, name: str, options: Mapping[str, Any]) -> None:
        self.name: str = as_text(name)
        self.options = as_fields(options, keep_none=False)
        if "args" in options or "kwargs" in options:
            _refuse_mix_ups(self.options)
        fields = {"name": self.name} | self.options
        encoded = encode_value(fields, "", limit=_BATCH_BYTES)
        try:
            check(validation.decode(encoded, Submission))
        except InvalidRequest:
            _refuse_mix_ups(self.options)
            raise
        self._id: str | None = fields.pop("id", None)
        self._fields = (encode_value(fields, "", limit=_BATCH_BYTES) if self._id else encoded)[1:-1]

    def entry(
        self,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
        hooks: Sequence[SubmitHook] = (),
    ) -> Entry:
        return self.fill(encode_call(args, kwargs), None, hooks)

    def fill(
        self,
        arguments: tuple[bytes, bytes],
        parent: ParentTask | None = None,
        hooks: Sequence[SubmitHook] = (),
        *,
        id_from_key: bool = False,
    ) -> Entry:
        """Make a submission with an id."""
        content = b'%b,"args":%b,"kwargs":%b' % (self._fields, *arguments)
        task_id, key = self._id, self.options.get("idempotency_key")
        if parent is not None:
            if "parent_id" not in self.options:
                content += b',"parent_id":%b' % msgspec.json.encode(parent.id)
            if task_id is None and key is None:
                task_id = parent.child_id(b"{%b}" % content)
        # Like the trace, this may differ in a repeat, so it is no part of a child's id.
        if hooks and (added := added_metadata(hooks, self.name, arguments, self.options)):
            content += b',"added_metadata":%b' % added
        if (trace := tracing.carrier()) and "trace" not in self.options:
            content += b',"trace":%b' % msgspec.json.encode(trace)
        if task_id is None and key is not None and id_from_key:
            scoped = msgspec.json.encode((self.options.get("tenant"), key))
            task_id = hashlib.blake2b(scoped, digest_size=14).hexdigest()
        task_id = task_id or new_id()
        return Entry(task_id, self.name, b'{"id":"%b",%b}' % (task_id.encode(), content))

    def submission(self, arguments: tuple[bytes, bytes]) -> Submission:
        """Return the submission with nothing added, as a schedule holds it."""
        body = b'{%b,"args":%b,"kwargs":%b}' % (self._fields, *arguments)
        return msgspec.structs.replace(validation.decode(body, Submission), id=self._id)


def _refuse_mix_ups(options: Mapping[str, object]) -> None:
    for key, value in options.items():
        if key in _MISPLACED and key not in TaskOptions.__optional_keys__:
            raise validation.invalid(
                key, f"unknown field; {_MISPLACED[key]}", "unknown_field"
            ) from None
        if key == "delay" and isinstance(value, datetime):
            raise validation.invalid(key, "expected a duration; give a time as run_at") from None
        if key == "run_at" and isinstance(value, timedelta):
            raise validation.invalid(key, "expected a time; give a duration as delay") from None


def from_mapping(task: Mapping[str, Any], hooks: Sequence[SubmitHook] = ()) -> Entry:
    """Encode a submission that is given as the HTTP API takes it."""
    if not isinstance(task, Mapping) or "name" not in task:
        raise validation.invalid("name", "this field is required", "missing_field")
    options = {key: value for key, value in task.items() if key not in ("name", "args", "kwargs")}
    args = task.get("args")
    return Template(task["name"], options).entry(
        () if args is None else args, task.get("kwargs"), hooks
    )


def batches(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    """Split entries into runs that each fit one request."""
    batch: list[Entry] = []
    size = 0
    for entry in entries:
        if batch and (len(batch) == validation.MAX_BATCH or size + len(entry.body) > _BATCH_BYTES):
            yield batch
            batch, size = [], 0
        batch.append(entry)
        size += len(entry.body)
    if batch:
        yield batch


def follow_aliases(entry: Entry, aliases: Mapping[str, str]) -> Entry:
    """Point `depends_on` at the tasks that earlier requests turned out to repeat."""
    if not aliases or b'"depends_on"' not in entry.body:
        return entry
    fields = msgspec.json.decode(entry.body, type=dict[str, Raw])
    dependencies = msgspec.json.decode(fields.get("depends_on", b"null")) or []
    body = {
        **fields,
        "depends_on": [aliases.get(dependency, dependency) for dependency in dependencies] or None,
    }
    return Entry(entry.id, entry.name, msgspec.json.encode(body))
