"""Who runs what, and until when."""

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import groupby
from operator import attrgetter
from typing import TypeVar

from synthorg.tasks.record import TaskRecord

K = TypeVar("K")

#: What a limit covers: "queue" or "tier", and its name.
Scope = tuple[str, str]

_counted_by = attrgetter("queue", "tier", "worker_id", "concurrency_key")


def bump(counts: Counter[K], key: K, change: int) -> None:
    """Change a count, and keep no zeros."""
    if total := counts.get(key, 0) + change:
        counts[key] = total
    else:
        counts.pop(key, None)


class RunCounts:
    """Leases by queue, by tier, by worker, and by tenant and concurrency key."""

    def __init__(self) -> None:
        self.scopes: Counter[Scope] = Counter()
        self.workers: Counter[str | None] = Counter()
        self.keys: Counter[tuple[str, str]] = Counter()

    def add(self, tasks: Iterable[TaskRecord], change: int) -> None:
        for (queue, tier, worker_id, key), group in groupby(tasks, _counted_by):
            alike = list(group)
            bump(self.scopes, ("queue", queue), change * len(alike))
            bump(self.scopes, ("tier", tier), change * len(alike))
            bump(self.workers, worker_id, change * len(alike))
            for task in alike if key is not None else ():
                bump(self.keys, (task.tenant, key), change)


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

    def restore(self, leased: Sequence[TaskRecord]) -> None:
        """Know only these leases, each with its whole time ahead."""
        self.counts = RunCounts()
        self._tasks: dict[str, TaskRecord] = {}
        self._ends: dict[str, float] = {}
        self._unstarted: set[str] = set()
        self.begin(leased)

    def get(self, task_id: str) -> TaskRecord | None:
        """Return the task, if it is leased."""
        return self._tasks.get(task_id)

    def tasks(self) -> list[TaskRecord]:
        return list(self._tasks.values())

    def begin(self, tasks: Sequence[TaskRecord]) -> None:
        self.counts.add(tasks, +1)
        by_id = {task.id: task for task in tasks}
        self._tasks.update(by_id)
        self._ends.update(dict.fromkeys(by_id, self._time + self.seconds))

    def update(self, task: TaskRecord) -> None:
        """The task has changed, under the same lease."""
        self._tasks[task.id] = task

    def end(self, tasks: Sequence[TaskRecord]) -> None:
        self.counts.add(tasks, -1)
        for task in tasks:
            del self._tasks[task.id], self._ends[task.id]
        if self._unstarted:
            self._unstarted.difference_update([task.id for task in tasks])

    def renew(self, task_id: str, lease: str) -> TaskRecord | None:
        """Extend the lease and return its task, if it is the task's current one."""
        task = self._tasks.get(task_id)
        if task is None or task.lease != lease:
            return None
        self._ends[task_id] = self._time + self.seconds
        return task

    def renew_take(self, prefix: str, *, is_abandoned: bool = False) -> None:
        """Extend the leases of a take whose answer its worker has not read yet.

        If it is abandoned, the leases of the tasks that it took ahead run out now.
        """
        for task in self._tasks.values():
            if (task.lease or "").startswith(prefix):
                ends_now = is_abandoned and task.id in self._unstarted
                self._ends[task.id] = self._time + (0 if ends_now else self.seconds)

    def mark_unstarted(self, task_ids: Collection[str], *, unstarted: bool = True) -> None:
        """Note whether these leased tasks, as far as is known, still wait for a slot."""
        if unstarted:
            self._unstarted.update(self._tasks.keys() & task_ids)
        else:
            self._unstarted.difference_update(task_ids)

    def is_unstarted(self, task_id: str) -> bool:
        return task_id in self._unstarted

    def expired(self) -> list[TaskRecord]:
        return [self._tasks[task_id] for task_id, end in self._ends.items() if end <= self._time]
