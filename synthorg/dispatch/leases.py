"""Who runs what, and until when."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TypeVar

from synthorg.tasks.names import Lane
from synthorg.tasks.record import TaskRecord

K = TypeVar("K")


@dataclass
class RunCounts:
    """Leases by lane, by worker, and by tenant and concurrency key."""

    lanes: Counter[Lane] = field(default_factory=Counter)
    workers: Counter[str | None] = field(default_factory=Counter)
    keys: Counter[tuple[str, str]] = field(default_factory=Counter)

    def follow(self, old: TaskRecord | None, new: TaskRecord | None) -> None:
        if (old and old.lease) != (new and new.lease):
            if old and old.lease:
                self._add(old, -1)
            if new and new.lease:
                self._add(new, +1)

    def under(self, covers: Callable[[Lane], bool]) -> int:
        return sum(count for lane, count in self.lanes.items() if covers(lane))

    def _add(self, task: TaskRecord, change: int) -> None:
        _bump(self.lanes, (task.queue, task.tier), change)
        _bump(self.workers, task.worker_id, change)
        if task.concurrency_key is not None:
            _bump(self.keys, (task.tenant, task.concurrency_key), change)


def _bump(counts: Counter[K], key: K, change: int) -> None:
    if total := counts.get(key, 0) + change:
        counts[key] = total
    else:
        counts.pop(key)


class Leases:
    """The committed leases, and the clock that they and workers expire by.

    That clock counts only the time in which heartbeats could be received.
    """

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._time = 0.0
        self.restore(())

    @property
    def time(self) -> float:
        return self._time

    def advance(self, seconds: float) -> None:
        self._time += seconds

    def restore(self, leased: Iterable[TaskRecord]) -> None:
        """Know only these leases, each with its whole time ahead."""
        self.counts = RunCounts()
        self._tasks: dict[str, TaskRecord] = {}
        self._ends: dict[str, float] = {}
        for task in leased:
            self.apply_change(None, task)

    def get(self, task_id: str) -> TaskRecord | None:
        """Return the task, if it is leased."""
        return self._tasks.get(task_id)

    def tasks(self) -> list[TaskRecord]:
        return list(self._tasks.values())

    def apply_change(self, old: TaskRecord | None, new: TaskRecord | None) -> None:
        self.counts.follow(old, new)
        if new is not None and new.lease is not None:
            self._tasks[new.id] = new
            if old is None or old.lease != new.lease:
                self._ends[new.id] = self._time + self.seconds
        elif old is not None and old.lease is not None:
            del self._tasks[old.id], self._ends[old.id]

    def renew(self, task_id: str, lease: str) -> TaskRecord | None:
        """Extend the lease and return its task, if it is the task's current one."""
        task = self._tasks.get(task_id)
        if task is None or task.lease != lease:
            return None
        self._ends[task_id] = self._time + self.seconds
        return task

    def expired(self) -> list[TaskRecord]:
        return [self._tasks[task_id] for task_id, end in self._ends.items() if end <= self._time]
