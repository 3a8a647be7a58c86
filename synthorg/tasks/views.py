"""What the API answers with, and what the Python client returns."""

from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from msgspec import Struct

from synthorg.moved import moved_from
from synthorg.tasks.record import Status
from synthorg.tasks.submission import Options, Priority

T = TypeVar("T")


def to_datetime(seconds: float) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)


def optional_datetime(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)


class Page(Struct, Generic[T]):
    """Part of a list, newest first. Pass `next_cursor` as `cursor` for the next part."""

    items: list[T]
    next_cursor: str | None = None


class ErrorInfo(Struct, frozen=True):
    """Why an attempt failed."""

    type: str = "Error"
    message: str = ""
    traceback: str | None = None


class Progress(Struct, frozen=True):
    fraction: float | None = None
    message: str | None = None


class Task(Struct, kw_only=True):
    """A task at one moment. `waiting_on` reads `code: explanation`, or is None."""

    id: str
    name: str
    status: Status
    waiting_on: str | None
    args: Any
    kwargs: Any
    result: Any
    error: ErrorInfo | None
    reason: str | None
    progress: Progress | None
    attempt: int
    max_attempts: int
    version: int
    queue: str
    tier: str
    priority: Priority
    delay: float | None
    run_at: datetime | None
    timeout: float | None
    backoff: float
    idempotency_key: str | None
    concurrency_key: str | None
    concurrency_limit: int
    tenant: str | None
    tokens: int | None
    tokens_used: int | None
    depends_on: list[str]
    parent_id: str | None
    metadata: Any
    worker_id: str | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None


class Outcome(Struct, gc=False):
    """A task's status, which is None if there is no such task, and its result."""

    id: str
    status: Status | None
    result: Any


class Event(Struct):
    """One entry in a task's history. `status` is what the task became."""

    id: int
    task_id: str
    at: datetime
    type: str
    status: Status
    attempt: int
    version: int
    worker_id: str | None
    detail: Any


class DeadLetter(Struct, kw_only=True):
    """A failed task, or input that could not become one.

    `input` is the submission, or the text of the message; `raw_base64` has its exact bytes.
    """

    id: str
    task_id: str | None
    name: str | None
    queue: str | None
    reason: str
    error: ErrorInfo
    input: Any
    subject: str | None = None
    raw_base64: str | None = None
    truncated: bool = False
    created_at: datetime


class Replay(Struct):
    """Who replayed which dead letter."""

    dead_letter_id: str
    task_id: str
    name: str
    reason: str
    actor: str
    created_at: datetime


class ReplaySummary(Struct):
    """`refused` counts the letters that cannot be replayed; `errors` says why, for the first."""

    replayed: int = 0
    refused: int = 0
    errors: list[str] = []


class Cause(Struct):
    """How many dead letters share a reason and a handler."""

    reason: str
    name: str | None
    count: int


class DeadLetterCount(Struct):
    count: int
    causes: list[Cause]


class Stats(Struct):
    tasks: dict[Status, int]


class Queue(Struct):
    """`depth` counts queued tasks; `oldest_age` is how long the first of them has waited."""

    name: str
    paused: bool
    depth: int
    oldest_age: float | None
    tasks: dict[Status, int]
    slots: int
    limits: dict[str, Any] | None


class Tier(Struct):
    name: str
    running: int
    slots: int
    limits: dict[str, Any] | None


class Worker(Struct):
    """A live worker process. `queues` and `tiers` are those that it serves now."""

    id: str
    host: str
    pid: int
    slots: int
    running: int
    accepting: bool
    queues: list[str]
    tiers: list[str]
    handlers: list[str]
    started_at: datetime


class HandlerVersion(Struct):
    """A handler as some of the live workers declare it."""

    options: Options
    schema: Any
    workers: int


class HandlerInfo(Struct):
    """A handler that a worker has announced, with the number of live workers that have it.

    `options` are those that new tasks get. `disagreement` says how live workers' own differ.
    """

    name: str
    description: str | None
    options: Options
    schema: Any
    workers: int
    announced_at: datetime
    versions: list[HandlerVersion] = []
    disagreement: str | None = None


if not TYPE_CHECKING:
    __getattr__ = moved_from(__name__)
