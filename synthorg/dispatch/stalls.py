"""Noticing that tasks can run and slots are free, and yet nothing starts."""

from collections.abc import Iterable

from synthorg.dispatch.fleet import WorkerGroup

#: Longer than it takes to publish a lost message again.
STALL_SECONDS = 5.0
_UNCLAIMED = "no worker claims their ready messages; check that the workers can reach the broker"


class Stalls:
    def __init__(self) -> None:
        self._waited: dict[WorkerGroup, float] = {}
        self._queue_error: str | None = None

    def note_queue_error(self, error: str | None) -> None:
        """Why ready messages cannot be published, or None if they can."""
        self._queue_error = error

    def note_start(self, group: WorkerGroup) -> None:
        self._waited.pop(group, None)

    def advance(self, could_start: Iterable[WorkerGroup], seconds: float) -> None:
        """Time has passed, and these groups have both a free slot and a task for it."""
        self._waited = {group: self._waited.get(group, 0) + seconds for group in could_start}

    def is_stalled(self, group: WorkerGroup) -> bool:
        return self._waited.get(group, 0) >= STALL_SECONDS

    def describe(self) -> str | None:
        """Say what is stalled and why, or return None if nothing is."""
        if not any(map(self.is_stalled, self._waited)):
            return None
        error = self._queue_error
        cause = f"ready messages cannot be published: {error}" if error else _UNCLAIMED
        return f"tasks are ready and slots are free, but {cause}"
