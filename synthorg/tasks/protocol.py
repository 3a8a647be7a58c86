"""What workers and the server say to each other. docs/worker-protocol.md describes it.

Unknown fields are ignored where a newer server may be talking to an older worker.
"""

from typing import Annotated, Any, Literal

from msgspec import Meta, Raw, Struct

from synthorg.tasks.names import Id, Key, Lane, LaneName, Name
from synthorg.tasks.record import Status
from synthorg.tasks.schedules import ScheduleSpec
from synthorg.tasks.submission import Count, Options, Seconds, Tokens
from synthorg.tasks.validation import MAX_BATCH, json_field
from synthorg.tasks.views import ErrorInfo, Progress

PROTOCOL = 1

#: Longer error texts and progress messages are cut to these by the worker, and refused otherwise.
MAX_ERROR_CHARACTERS = 64 * 1024
MAX_PROGRESS_CHARACTERS = 1000


class Ready(Struct, frozen=True, gc=False):
    """The message on a ready subject."""

    task_id: Id
    generation: Annotated[int, Meta(ge=0, le=2**53)]


class UnreadableMessage(Struct):
    """What a worker publishes on the dead subject about a message that it could not read."""

    subject: str
    error: str
    raw_base64: bytes
    size: int


class Connection(Struct):
    """Where the broker is, and how to sign in to it."""

    nats_url: str | None
    nats_token: str | None
    stream_name_prefix: str
    nats_user: str | None = None
    nats_password: str | None = None
    queue_enabled: bool = True


class HandlerSpec(Struct, frozen=True):
    name: Name
    options: Options = Options()
    description: Annotated[str, Meta(max_length=2000)] | None = None
    schema: dict[str, Any] | None = None


class Announcement(Struct):
    """A worker process and what it can run. Without `queues` or `tiers`, it serves any."""

    handlers: list[HandlerSpec]
    slots: Count = 1
    host: Annotated[str, Meta(max_length=255)] = ""
    pid: int = 0
    queues: list[LaneName] | None = None
    tiers: list[LaneName] | None = None
    app: Key | None = None
    schedules: dict[Name, ScheduleSpec] = {}
    protocol: int = PROTOCOL
    named: bool = False
    #: Whether it sends a `Take` with its claims and outcomes.
    takes: bool = False


class Heartbeat(Struct):
    """Renews the listed leases, each a task id and a lease token, and no others."""

    leases: list[tuple[str, str]] = []
    accepting: bool = True
    #: The tokens of takes that are unanswered, and the leased tasks that still wait for a slot.
    takes: list[str] = []
    unstarted: list[str] = []
    #: Those of `takes` whose tasks will not be run. What they took ahead goes back at once.
    abandoned: list[str] = []


class HeartbeatResponse(Struct):
    """The answer to an announcement or a heartbeat. If `known` is false, announce again."""

    known: bool
    lease_seconds: float
    heartbeat_seconds: float
    lanes: list[Lane] = []
    cancelled: list[str] = []
    revoked: list[str] = []
    protocol: int = PROTOCOL
    #: Whether the server expects this worker to take.
    takes: bool = False


class Departure(Struct):
    """A worker process has ended. `timed_out` lists the leases whose runs would not stop."""

    crashed: bool = False
    detail: Annotated[str, Meta(max_length=1000)] = ""
    timed_out: list[str] = []
    #: The tokens of takes whose answers it never read, so that none of their tasks began.
    unanswered: list[str] = []


class Transition(Struct, omit_defaults=True, forbid_unknown_fields=True, gc=False):
    """A claim (`running`), an outcome (`completed`, `failed`) or a hand-back (`queued`)."""

    status: Literal["running", "completed", "failed", "retrying", "queued"]
    worker_id: Key
    lease: Key
    id: Id | None = None
    generation: int | None = None
    result: Raw = json_field()
    error: ErrorInfo | str | None = None
    reason: Annotated[str, Meta(pattern=r"^[a-z_]{1,40}(?!\n)$")] | None = None
    permanent: bool = False
    retry_after: Seconds | None = None
    expected_version: int | None = None
    #: With a hand-back: false if the handler was never called, so that the claim is undone.
    started: bool = True


class Report(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """A run's progress, and all the tokens that this attempt has used so far."""

    id: Id
    lease: Key
    progress: Progress | None = None
    tokens_used: Tokens | None = None


class Take(Struct, omit_defaults=True, forbid_unknown_fields=True):
    """A claim of whichever tasks are next: for `slots` that are free, and `ahead` to run after.

    `slots` includes those that the request's other claims are for. Only tasks of the handlers in
    `short` are taken ahead. `number` rises with each take, and `token` starts its leases' tokens.
    """

    worker_id: Key
    number: Annotated[int, Meta(ge=0, le=2**53)]
    token: Id
    slots: Annotated[int, Meta(ge=0, le=1_000_000)]
    ahead: Annotated[int, Meta(ge=0, le=MAX_BATCH)] = 0
    short: Annotated[list[str], Meta(max_length=MAX_BATCH)] = []


class Transitions(Struct, omit_defaults=True, forbid_unknown_fields=True):
    transitions: Annotated[list[Transition], Meta(max_length=MAX_BATCH)] = []
    reports: Annotated[list[Report], Meta(max_length=MAX_BATCH)] = []
    take: Take | None = None


class Assignment(Struct, omit_defaults=True, gc=False):
    """What a claim wins. The run begins after `start_in` seconds."""

    name: str
    args: Raw
    kwargs: Raw
    attempt: int
    max_attempts: int
    created_at: float
    queue: str
    tier: str
    tenant: str | None = None
    metadata: Raw = json_field()
    trace: dict[str, str] | None = None
    timeout: float | None = None
    start_in: float = 0.0
    isolate: bool = False
    has_steps: bool = False
    has_dependencies: bool = False


class Refusal(Struct):
    status: int
    code: str
    detail: str


class Answer(Struct, omit_defaults=True, gc=False):
    """The answer to one transition. `message` says what to do with its JetStream message."""

    id: str | None
    message: Literal["hold", "ack", "nak"]
    status: Status | None = None
    delay: float = 0.0
    task: Assignment | None = None
    refusal: Refusal | None = None


class TakenTask(Struct, gc=False):
    """A task that a take has won. `priority` goes from 0 for low to 3 for critical."""

    id: str
    lease: str
    priority: int
    task: Assignment


class Answers(Struct, omit_defaults=True):
    answers: list[Answer]
    taken: list[TakenTask] = []


class Step(Struct, forbid_unknown_fields=True):
    """A durable step's result. `lease` is needed to store one."""

    name: Key
    result: Raw = json_field()
    lease: Key | None = None
