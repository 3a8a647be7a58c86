"""What a supervisor and its worker processes say to each other.

After an upgrade in place, a running supervisor starts processes of the new version. So tags and
field names on the pipe never change, and a new field has a default.
"""

from msgspec import Struct

from synthorg.execution.launch import Launch
from synthorg.tasks.protocol import Announcement, HeartbeatResponse

#: A worker process shows this often that its loop is turning.
LIVENESS_SECONDS = 1.0


class WorkerConfig(Struct, tag="Orders"):
    """The first frame that a worker process gets."""

    launch: Launch
    slots: int
    queues: list[str] | None
    tiers: list[str] | None
    grace: float
    max_tasks: int | None
    #: The descriptor of the start flags. A supervisor that gives one knows of takes.
    start_flags: int | None = None


class HeartbeatReply(Struct, tag="Heard", rename={"response": "standing", "sent_at": "asked_at"}):
    """The answer to a heartbeat that was sent at `sent_at`, by the machine's monotonic clock."""

    response: HeartbeatResponse
    sent_at: float
    #: Whether the server has only just come to know the process.
    is_first: bool = False


class Drain(Struct, tag=True):
    """Claim no more and exit: within the grace time, or else when the runs are over."""

    in_grace: bool
    why: str


class ReservedSlots(Struct, tag="Taken"):
    """So many of its slots are in use by the retiring processes that it replaces."""

    slots: int


ToWorker = WorkerConfig | HeartbeatReply | Drain | ReservedSlots


class Hello(Struct, tag=True):
    """The app is loaded. Its code may name the server, so the supervisor is told that too."""

    worker_id: str
    announcement: Announcement
    api_url: str
    token: str | None


class Fatal(Struct, tag=True):
    message: str
    is_config: bool


class LeaseUpdate(Struct, tag="Holding", rename={"added": "named"}):
    """See `LeaseChanges`."""

    added: list[tuple[str, str]]
    ended: list[str]
    take: str | None = None
    ahead: list[tuple[str, int]] = []
    take_cell: int | None = None


class Deadline(Struct, tag=True):
    lease: str
    seconds: float | None


class Waiting(Struct, tag=True):
    """Whether a retry after a crash is still to begin. Until then, it is not to blame for one."""

    lease: str
    waiting: bool


class Retiring(Struct, tag=True):
    """It will never claim again."""


class Liveness(Struct, tag="Pulse"):
    accepting: bool
    #: How many of its runs have given up their slots, to wait for other tasks.
    lent: int = 0


class Closing(Struct, tag=True):
    """Only the shutdown hooks are left. `timed_out` lists runs that passed their timeout."""

    timed_out: list[str]


FromWorker = Hello | Fatal | LeaseUpdate | Deadline | Waiting | Retiring | Liveness | Closing
