"""What a supervisor and its worker processes say to each other."""

from msgspec import Struct

from synthorg.execution.launch import Launch
from synthorg.tasks.protocol import Announcement, Standing, Transition

#: A worker process shows this often that its loop is turning.
PULSE_SECONDS = 1.0


class Orders(Struct, tag=True):
    """The first frame that a worker process gets."""

    launch: Launch
    slots: int
    queues: list[str] | None
    tiers: list[str] | None
    grace: float
    max_tasks: int | None


class Heard(Struct, tag=True):
    """The answer to a heartbeat that was sent at `asked_at`, by the machine's monotonic clock."""

    standing: Standing
    asked_at: float


class Drain(Struct, tag=True):
    """Claim no more and exit: within the grace time, or else when the runs are over."""

    in_grace: bool
    why: str


class Taken(Struct, tag=True):
    """So many of its slots are in use by the retiring processes that it replaces."""

    slots: int


ToWorker = Orders | Heard | Drain | Taken


class Hello(Struct, tag=True):
    """The app is loaded. Its code may name the server, so the supervisor is told that too."""

    worker_id: str
    announcement: Announcement
    api_url: str
    token: str | None


class Fatal(Struct, tag=True):
    message: str
    is_config: bool


class Holding(Struct, tag=True):
    named: list[tuple[str, str]]
    ended: list[str]


class Deadline(Struct, tag=True):
    lease: str
    seconds: float | None


class Waiting(Struct, tag=True):
    """Whether a retry after a crash is still to begin. Until then, it is not to blame for one."""

    lease: str
    waiting: bool


class Retiring(Struct, tag=True):
    """It will never claim again."""


class Pulse(Struct, tag=True):
    accepting: bool


class Closing(Struct, tag=True):
    """Only the shutdown hooks are left. `timed_out` lists runs that passed their timeout, and
    `last_words` has outcomes that hold once the process has gone."""

    timed_out: list[str]
    last_words: list[Transition] = []


FromWorker = Hello | Fatal | Holding | Deadline | Waiting | Retiring | Pulse | Closing
