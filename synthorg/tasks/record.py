"""A task as the writer and the store hold it. Its arguments and result are kept apart."""

from typing import Literal, get_args

from msgspec import Struct

from synthorg.tasks.names import Lane

Status = Literal["waiting", "queued", "running", "retrying", "completed", "failed", "cancelled"]
STATUSES: tuple[Status, ...] = get_args(Status)
FINAL: frozenset[Status] = frozenset({"completed", "failed", "cancelled"})

#: What keeps a task out of the dispatcher's reach. Limits and pauses are not stored here, so
#: that changing one rewrites no rows, except that a paused task must let go of its key.
Hold = Literal["handler", "dependency", "time", "concurrency_key", "pause"]


class TaskRecord(Struct, frozen=True, gc=False):
    """One row of the `tasks` table. Times are seconds since 1970."""

    seq: int
    id: str
    name: str
    tenant: str  # "" for none
    idempotency_key: str | None
    concurrency_key: str | None
    fingerprint: int
    parent_id: str | None
    publish_result: int  # it came over NATS, and its result goes out there
    created_at: float

    # Options, as routed. `requested` is the JSON of those that the producer named.
    requested: str
    queue: str
    tier: str
    priority: int
    max_attempts: int
    timeout: float | None
    backoff: float
    concurrency_limit: int
    tokens: int

    status: Status = "waiting"
    hold: Hold | None = None
    run_at: float | None = None
    version: int = 0
    attempt: int = 0
    forgiven: int = 0  # attempts that were handed back, and do not count against max_attempts
    worker_id: str | None = None
    lease: str | None = None  # outlasts a cancel, until the run has stopped
    last_lease: str | None = None
    last_outcome: str | None = None  # the status that the holder of last_lease reported
    isolate: int = 0  # it was in a process that crashed
    unmet: int = 0  # dependencies that have not completed
    broken: int = 0  # those of them that failed or were cancelled
    steps: int = 0
    tokens_used: int | None = None
    progress: str | None = None
    error: str | None = None
    reason: str | None = None
    queued_at: float | None = None  # when it last became queued
    started_at: float | None = None
    finished_at: float | None = None
    input_kib: int = 0  # the size of its arguments and metadata, rounded down
    unfit: str = ""  # the versions of its handler that have refused its arguments
    # The rows of `events` that hold its first event of each of these types, with other tasks'.
    submitted_event: int | None = None
    started_event: int | None = None
    completed_event: int | None = None

    @property
    def lane(self) -> Lane:
        return (self.queue, self.tier)

    @property
    def is_ready(self) -> bool:
        """Whether it needs a message in the stream. Such rows are the outbox."""
        return self.status == "queued" and self.hold is None


class TaskInput(Struct, frozen=True, gc=False):
    """The JSON that a task was submitted with. It never changes."""

    seq: int
    args: str
    kwargs: str
    metadata: str
    depends_on: str | None
    trace: str | None
    delay: float | None


class EventRecord(Struct, frozen=True, gc=False):
    id: int
    task_seq: int
    at: float
    type: str
    status: Status
    attempt: int
    version: int
    worker_id: str | None
    detail: str | None


class EventGroup(Struct, gc=False):
    """The same event for one task or more, each as the event left it. Ids count on from `id`."""

    id: int
    at: float
    type: str
    detail: str | None
    ends_run: bool
    tasks: list[TaskRecord]


class DeadLetterRecord(Struct, frozen=True, gc=False):
    """A dead letter: of a failed task (`task_seq`), or of input that never became one (`raw`)."""

    seq: int
    id: str
    task_seq: int | None
    task_id: str | None
    name: str | None
    queue: str | None
    reason: str
    error: str
    subject: str | None
    raw: bytes | None
    raw_size: int | None
    created_at: float


class OutboxMessage(Struct, frozen=True, gc=False):
    """A message owed to the broker: on the dead subject, or on the results subject."""

    seq: int
    kind: Literal["dead", "result"]
    about: str
    body: str
