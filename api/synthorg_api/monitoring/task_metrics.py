"""Counting what the engine commits, in plain numbers that cost the hot path next to nothing."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import groupby
from operator import attrgetter

from synthorg.engine.observers import Commit
from synthorg.tasks.record import TaskRecord

#: The upper bounds of a histogram's buckets, in seconds.
BOUNDS = (0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 900, 3600, 21600)

#: No queue or handler can have these names.
OTHER = "(other)"
UNKNOWN = "(unknown)"
MAX_SERIES = 500

_queue_and_name = attrgetter("queue", "name")
_times = attrgetter("created_at", "queued_at", "run_at")
_started_at = attrgetter("started_at")


@dataclass(slots=True)
class Histogram:
    #: Not cumulative. The last is for what is above every bound.
    counts: list[int] = field(default_factory=lambda: [0] * (len(BOUNDS) + 1))
    total: float = 0.0

    def observe(self, seconds: float, count: int = 1) -> None:
        self.counts[bisect_left(BOUNDS, seconds)] += count
        if seconds > 0:
            self.total += seconds * count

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
        known = self.by_queue_and_handler
        for group in commit.events:
            for key, alike in groupby(group.tasks, _queue_and_name):
                tasks = list(alike)
                series = known.get(key) or self._series_for(tasks[0])
                series.events[group.type] += len(tasks)
                if group.type == "started":
                    for (created, queued, run_at), same in groupby(tasks, _times):
                        # A claim can take a task straight from its backoff, not queued again.
                        series.wait.observe(
                            group.at - max(queued or created, run_at or 0), len(list(same))
                        )
                elif group.ends_run:
                    for started, count in Counter(map(_started_at, tasks)).items():
                        if started is not None:
                            series.run.observe(group.at - started, count)

    def _series_for(self, task: TaskRecord) -> HandlerMetrics:
        """Producers choose names freely, so only announced ones, and only so many, get a series."""
        known = self.by_queue_and_handler
        key = (task.queue, task.name if self._has_handler(task.name) else UNKNOWN)
        if key not in known and len(known) >= MAX_SERIES:
            key = (OTHER, OTHER)
        return known.get(key) or known.setdefault(key, HandlerMetrics())
