"""Counting what the engine commits, in plain numbers that cost the hot path next to nothing."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from synthorg.engine.observers import Commit
from synthorg.tasks.record import TaskRecord

#: The upper bounds of a histogram's buckets, in seconds.
BOUNDS = (0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 900, 3600, 21600)

#: No queue or handler can have these names.
OTHER = "(other)"
UNKNOWN = "(unknown)"
MAX_SERIES = 500

_ENDS_OF_A_RUN = frozenset({"completed", "retrying", "failed", "cancelled", "handed_back"})


@dataclass(slots=True)
class Histogram:
    #: Not cumulative. The last is for what is above every bound.
    counts: list[int] = field(default_factory=lambda: [0] * (len(BOUNDS) + 1))
    total: float = 0.0

    def observe(self, seconds: float) -> None:
        self.counts[bisect_left(BOUNDS, seconds)] += 1
        if seconds > 0:
            self.total += seconds

    def add(self, other: "Histogram") -> None:
        self.counts = [a + b for a, b in zip(self.counts, other.counts, strict=True)]
        self.total += other.total


@dataclass(slots=True)
class HandlerMetrics:
    """One handler on one queue. `events` counts by the event's type."""

    events: Counter[str] = field(default_factory=Counter)
    wait: Histogram = field(default_factory=Histogram)
    run: Histogram = field(default_factory=Histogram)


class TaskMetrics:
    def __init__(self, has_handler: Callable[[str], bool]) -> None:
        self._has_handler = has_handler
        self.by_queue_and_handler: dict[tuple[str, str], HandlerMetrics] = {}
        self.dead_letters = 0

    def on_commit(self, commit: Commit) -> None:
        self.dead_letters += len(commit.letters)
        tasks = {task.seq: task for old, new in commit.changes if (task := new or old)}
        # A task can end one run and start the next in a single commit.
        starts = {
            old.seq: old.started_at for old, _ in commit.changes if old and old.status == "running"
        }
        known = self.by_queue_and_handler
        for event in commit.events:
            if (task := tasks.get(event.task_seq)) is None:
                continue
            series = known.get((task.queue, task.name)) or self._series_for(task)
            series.events[event.type] += 1
            if event.type == "started":
                starts[task.seq] = event.at
                series.wait.observe(event.at - _due_at(task))
            elif event.type in _ENDS_OF_A_RUN and (since := starts.pop(task.seq, None)):
                series.run.observe(event.at - since)

    def _series_for(self, task: TaskRecord) -> HandlerMetrics:
        """Producers choose names freely, so only announced ones, and only so many, get a series."""
        known = self.by_queue_and_handler
        key = (task.queue, task.name if self._has_handler(task.name) else UNKNOWN)
        if key not in known and len(known) >= MAX_SERIES:
            key = (OTHER, OTHER)
        return known.get(key) or known.setdefault(key, HandlerMetrics())


def _due_at(task: TaskRecord) -> float:
    # A claim can take a task straight from its backoff, without its being queued again.
    return max(task.queued_at or task.created_at, task.run_at or 0)
