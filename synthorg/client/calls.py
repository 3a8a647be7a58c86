"""Every request of the HTTP API as a value, and how its answer is read. Nothing here sends."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any, Generic, TypedDict, TypeVar, Unpack
from urllib.parse import quote, urlencode

import msgspec
from msgspec import Struct

from synthorg import tracing
from synthorg.client.inputs import Duration, HasId, Label, as_fields, as_id, as_ids, as_seconds
from synthorg.client.target import Entry, RawOutcome
from synthorg.errors import (
    NotFound,
)
from synthorg.serialization.encoding import encode_value
from synthorg.tasks import protocol, views
from synthorg.tasks.record import Status
from synthorg.tasks.responses import Cancelled, Ids, Purged
from synthorg.tasks.schedules import Schedule, ScheduleSpec
from synthorg.tasks.submission import Priority
from synthorg.tasks.summaries import TaskGraph, TaskSummary
from synthorg.tasks.validation import MAX_REQUEST_BYTES, invalid
from synthorg.tasks.views import DeadLetter, Page, Task

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

MAX_WAIT = 300.0
TIMEOUT = 30.0
_BULK_TIMEOUT = 600.0


class Call(Struct, Generic[T_co], frozen=True):
    """A request. One that is not `repeatable` is sent again only if it surely had no effect."""

    method: str
    path: str
    read: Callable[[bytes], T_co]
    body: bytes | None = None
    timeout: float = TIMEOUT
    repeatable: bool = True
    headers: tuple[tuple[bytes, bytes], ...] = ()
    root: str = "/api/v1"
    #: Whether the server holds its answer until a task is final.
    waits: bool = False


@functools.cache
def _reader(shape: Any) -> Callable[[bytes], Any]:
    decode = msgspec.json.Decoder(shape).decode
    return lambda body: decode(body or b"null")


def reader(shape: type[T]) -> Callable[[bytes], T]:
    return _reader(shape)  # type: ignore[arg-type,unused-ignore]


def _path_segment(label: Label) -> str:
    """Make one path segment of an id or a name, whatever it holds."""
    text = as_id(label)
    if not isinstance(text, str) or not text.strip(".") or "/" in text:
        raise NotFound(f"{text!r} is not an id or a name")
    return quote(text, safe="", errors="replace")


def _query(path: str, **values: object) -> str:
    params = {key: value for key, value in as_fields(values).items() if value is not None}
    return f"{path}?{urlencode(params, errors='replace')}" if params else path


def _json(fields: Mapping[str, object]) -> bytes:
    return encode_value(as_fields(fields), "", limit=MAX_REQUEST_BYTES)


def submit_batch(entries: Sequence[Entry]) -> Call[list[str]]:
    body = b'{"tasks":[%b]}' % b",".join([entry.body for entry in entries])
    trace = tuple((key.encode(), text.encode()) for key, text in (tracing.carrier() or {}).items())
    return Call("POST", "/tasks/batch", lambda data: reader(Ids)(data).ids, body, headers=trace)


def outcomes(ids: Sequence[str], wait: float) -> Call[list[RawOutcome]]:
    body = msgspec.json.encode({"ids": ids, "wait": wait})
    read = reader(Page[RawOutcome])
    return Call(
        "POST", "/tasks/outcomes?wrapped=true", lambda data: read(data).items, body, wait + 10
    )


def get(task_id: Label, *, wait: Duration = 0) -> Call[Task]:
    """Return a task, as soon as it is final or `wait` seconds (at most 300) are over."""
    seconds = min(as_seconds(wait), MAX_WAIT)
    path = _query(f"/tasks/{_path_segment(task_id)}", wait=seconds or None)
    return Call("GET", path, reader(Task), timeout=TIMEOUT + seconds, waits=seconds > 0)


def tasks(
    *,
    status: Status | None = None,
    queue: Label | None = None,
    name: str | None = None,
    tenant: Label | None = None,
    parent_id: Label | None = None,
    limit: int | None = None,
    cursor: str | None = None,
) -> Call[Page[Task]]:
    """Return a page of tasks, newest first."""
    filters = {"status": status, "queue": queue, "name": name, "tenant": tenant}
    path = _query("/tasks", **filters, parent_id=parent_id, limit=limit, cursor=cursor)
    return Call("GET", path, reader(Page[Task]))


class OptionChanges(TypedDict, total=False):
    priority: Priority
    delay: Duration
    run_at: datetime
    max_attempts: int
    timeout: Duration | None
    backoff: Duration
    concurrency_limit: int
    tokens: int
    expected_version: int


def update(task_id: Label, **changes: Unpack[OptionChanges]) -> Call[Task]:
    """Change the options of a task that is not running."""
    path, repeatable = f"/tasks/{_path_segment(task_id)}/options", "expected_version" not in changes
    return Call("PUT", path, reader(Task), _json(changes), repeatable=repeatable)


def cancel(task_id: Label) -> Call[Task]:
    """Cancel a task, and return it."""
    return Call("POST", f"/tasks/{_path_segment(task_id)}/cancel", reader(Task))


class TaskQuery(TypedDict, total=False):
    status: Status | None
    queue: Label | None
    name: str | None
    tenant: Label | None
    parent_id: Label | None
    q: str | None


def search(
    *, limit: int | None = None, cursor: str | None = None, **query: Unpack[TaskQuery]
) -> Call[Page[TaskSummary]]:
    """Find tasks with the text `q` in their id, input or error. A page may come short."""
    path = _query("/search/tasks", **query, limit=limit, cursor=cursor)
    return Call("GET", path, reader(Page[TaskSummary]))


def cancel_many(
    ids: Iterable[Label | HasId] | None = None, *, filter: TaskQuery | None = None
) -> Call[int]:
    """Cancel the unfinished tasks with these ids, or all that match a filter, and count them."""
    body, read = _json(_selection(ids, filter)), reader(Cancelled)
    return Call("POST", "/tasks/cancel", lambda b: read(b).cancelled, body, _BULK_TIMEOUT, False)


def graph(task_id: Label) -> Call[TaskGraph]:
    """Return a task with the nearest tasks that it depends on, and that depend on it."""
    return Call("GET", f"/tasks/{_path_segment(task_id)}/graph", reader(TaskGraph))


def delete(task_id: Label) -> Call[None]:
    """Delete a final task, with its history."""
    return Call("DELETE", f"/tasks/{_path_segment(task_id)}", lambda _: None, repeatable=False)


def events(
    task_id: Label, *, limit: int | None = None, cursor: str | None = None
) -> Call[Page[views.Event]]:
    """Return a page of a task's history."""
    path = _query(f"/tasks/{_path_segment(task_id)}/events", limit=limit, cursor=cursor)
    return Call("GET", path, reader(Page[views.Event]))


class Step(Struct):
    """A durable step that has finished."""

    name: str
    result: Any = None


def steps(task_id: Label, *, cursor: str | None = None) -> Call[Page[Step]]:
    """Return the durable steps that a task has stored."""
    return Call(
        "GET", _query(f"/tasks/{_path_segment(task_id)}/steps", cursor=cursor), reader(Page[Step])
    )


class LetterFilter(TypedDict, total=False):
    reason: str | None
    name: str | None
    queue: Label | None
    task_id: Label | None


class BulkFilter(LetterFilter, total=False):
    created_before: datetime | None


def dead_letters(
    *, limit: int | None = None, cursor: str | None = None, **filters: Unpack[LetterFilter]
) -> Call[Page[DeadLetter]]:
    """Return a page of dead letters, newest first."""
    path = _query("/dead-letters", **filters, limit=limit, cursor=cursor)
    return Call("GET", path, reader(Page[DeadLetter]))


def count_dead_letters(**filters: Unpack[LetterFilter]) -> Call[views.DeadLetterCount]:
    """Count dead letters, in all and by cause."""
    return Call("GET", _query("/dead-letters/count", **filters), reader(views.DeadLetterCount))


def dead_letter(letter_id: Label) -> Call[DeadLetter]:
    """Return a dead letter, by its own id or its task's."""
    return Call("GET", f"/dead-letters/{_path_segment(letter_id)}", reader(DeadLetter))


def _actor(actor: str | None) -> tuple[tuple[bytes, bytes], ...]:
    name = (actor or "").encode("unicode_escape").strip()
    return ((b"x-synthorg-actor", name),) if name else ()


def replay(
    letter_id: Label, *, keep_steps: bool = True, children: bool = False, actor: str | None = None
) -> Call[Task]:
    """Run a dead letter's task again, with fresh attempts, and return the task.

    `letter_id` is the letter's id or its task's. Without `keep_steps` it forgets its durable steps.
    With `children`, its failed children at any depth are replayed first. `actor` goes in the
    audit log. Raises `NotFound`, or `Conflict` if a task that it depends on has failed.

        client.replay(handle.id, children=True)
    """
    path = f"/dead-letters/{_path_segment(letter_id)}/replay?keep_steps={str(keep_steps).lower()}"
    if children:
        # In the body, which a server that cannot do it refuses instead of ignoring.
        body = _json({"children": True})
        return Call("POST", path, reader(Task), body, _BULK_TIMEOUT, False, _actor(actor))
    return Call("POST", path, reader(Task), repeatable=False, headers=_actor(actor))


def _selection(
    ids: Iterable[Label | HasId] | None, filter: Mapping[str, object] | None
) -> dict[str, object]:
    if (ids is None) == (filter is None):
        raise invalid("ids", "give either ids or a filter; the filter {} means all")
    if filter is None:
        return {"ids": as_ids(ids, "ids")}
    return {"filter": {key: value for key, value in as_fields(filter).items() if value is not None}}


def replay_many(
    ids: Iterable[Label | HasId] | None = None,
    *,
    filter: BulkFilter | None = None,
    keep_steps: bool = True,
    children: bool = False,
    actor: str | None = None,
) -> Call[views.ReplaySummary]:
    """Replay the dead letters with these ids, or all that match a filter.

    The options are those of `replay`. The counts include the children.
    """
    options = {"keep_steps": keep_steps} | ({"children": True} if children else {})
    body = _json({**_selection(ids, filter), **options})
    read = reader(views.ReplaySummary)
    return Call("POST", "/dead-letters/replay", read, body, _BULK_TIMEOUT, False, _actor(actor))


def purge(
    ids: Iterable[Label | HasId] | None = None, *, filter: BulkFilter | None = None
) -> Call[int]:
    """Delete the dead letters with these ids, or all that match a filter, and count them."""
    body, read = _json(_selection(ids, filter)), reader(Purged)
    return Call("POST", "/dead-letters/purge", lambda b: read(b).purged, body, _BULK_TIMEOUT, False)


def replays(*, limit: int | None = None, cursor: str | None = None) -> Call[Page[views.Replay]]:
    """Return a page of the log of who replayed what."""
    path = _query("/dead-letters/replays", limit=limit, cursor=cursor)
    return Call("GET", path, reader(Page[views.Replay]))


def stats() -> Call[views.Stats]:
    """Count the tasks in each status."""
    return Call("GET", "/stats", reader(views.Stats))


def queues() -> Call[Page[views.Queue]]:
    """Return every queue, with its depth, slots and limits."""
    return Call("GET", "/queues", reader(Page[views.Queue]))


def pause(queue: Label) -> Call[views.Queue]:
    """Start no more tasks of a queue. Those that run go on."""
    return Call("POST", f"/queues/{_path_segment(queue)}/pause", reader(views.Queue))


def resume(queue: Label) -> Call[views.Queue]:
    """Let a paused queue's tasks start again."""
    return Call("POST", f"/queues/{_path_segment(queue)}/resume", reader(views.Queue))


def tiers() -> Call[Page[views.Tier]]:
    """Return every tier, with its limits."""
    return Call("GET", "/tiers", reader(Page[views.Tier]))


def workers() -> Call[Page[views.Worker]]:
    """Return the live worker processes."""
    return Call("GET", "/workers", reader(Page[views.Worker]))


def handlers() -> Call[Page[views.HandlerInfo]]:
    """Return the handlers that workers have announced."""
    return Call("GET", "/handlers", reader(Page[views.HandlerInfo]))


def schedules(*, limit: int | None = None, cursor: str | None = None) -> Call[Page[Schedule]]:
    """Return a page of schedules, by name, with their next times."""
    return Call("GET", _query("/schedules", limit=limit, cursor=cursor), reader(Page[Schedule]))


def schedule(name: str) -> Call[Schedule]:
    """Return one schedule."""
    return Call("GET", f"/schedules/{_path_segment(name)}", reader(Schedule))


def put_schedule(name: str, spec: ScheduleSpec | Mapping[str, Any]) -> Call[Schedule]:
    """Add or replace a schedule, such as `{"task": {"name": "tidy"}, "every": 60}`."""
    body = msgspec.json.encode(spec) if isinstance(spec, ScheduleSpec) else _json(spec)
    return Call("PUT", f"/schedules/{_path_segment(name)}", reader(Schedule), body)


def delete_schedule(name: str) -> Call[None]:
    """Remove a schedule. Tasks that it has made stay."""
    return Call("DELETE", f"/schedules/{_path_segment(name)}", lambda _: None, repeatable=False)


def agents() -> Call[Page[dict[str, Any]]]:
    """Return the registered agents."""
    return Call("GET", "/agents", reader(Page[dict[str, Any]]))


class _AgentReply(Struct):
    reply: Any


def ask(agent: str, payload: object = None, *, timeout: Duration | None = None) -> Call[Any]:
    """Send an agent a message, and return its reply."""
    body = _json({"payload": payload} | ({} if timeout is None else {"timeout": timeout}))
    path, read = f"/agents/{_path_segment(agent)}/ask", reader(_AgentReply)
    return Call(
        "POST", path, lambda b: read(b).reply, body, (as_seconds(timeout) or 60) + TIMEOUT, False
    )


def connection() -> Call[protocol.Connection]:
    """Return where the broker is. It takes the role worker or admin."""
    return Call("GET", "/connection", reader(protocol.Connection))
