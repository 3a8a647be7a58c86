"""Tasks in brief, as a search and a dependency graph show them."""

from datetime import datetime

from msgspec import Struct

from synthorg.tasks.record import Status
from synthorg.tasks.submission import Priority
from synthorg.tasks.views import Progress


class TaskSummary(Struct, kw_only=True):
    """A task without its large values. `arguments` and `error` are text, cut short."""

    id: str
    name: str
    status: Status
    waiting_on: str | None
    arguments: str
    error: str | None
    progress: Progress | None
    attempt: int
    max_attempts: int
    queue: str
    tier: str
    priority: Priority
    tenant: str | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None


class GraphNode(Struct):
    """`depends_on` names only tasks that are in the same graph."""

    id: str
    name: str
    status: Status
    depends_on: list[str]


class TaskGraph(Struct):
    """A task, what it depends on and what depends on it. `truncated` says that there are more."""

    tasks: list[GraphNode]
    truncated: bool
