"""The metrics, put into Prometheus's form only when they are asked for."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from synthorg.engine import overview
from synthorg.errors import Unavailable
from synthorg.store import dead_letters, outbox
from synthorg.tasks.record import STATUSES
from synthorg.tasks.views import Queue
from synthorg_api.monitoring.task_metrics import BOUNDS, OTHER, Histogram, TaskMetrics
from synthorg_api.services import Services

MEDIA_TYPE = "text/plain; version=0.0.4; charset=utf-8"

MAX_QUEUES = 200
_MAX_REASONS = 50
_OUTCOMES = {
    "completed": "completed",
    "failed": "failed",
    "cancelled": "cancelled",
    "retrying": "retried",
    "handed_back": "handed_back",
}

_process = ProcessCollector(registry=None)


class _Collected(NamedTuple):
    families: list[Metric]

    def collect(self) -> Iterable[Metric]:
        return self.families


async def render(services: Services, metrics: TaskMetrics) -> bytes:
    engine = services.engine
    try:
        stored = [
            *_of_queues(await engine.overview.queues()),
            _of_dead_letters(await engine.database.scan(dead_letters.count_by_reason)),
            _gauge(
                "outbox_notices",
                "Dead-letter and result messages that the broker has yet to get.",
                await engine.database.scan(outbox.count),
            ),
        ]
    except Unavailable:
        # The scrape matters most just now, so it gives what it can.
        stored = []
    database_up = bool(stored) and engine.writer.last_error is None
    families = [
        *stored,
        *_of_task_metrics(metrics),
        *_of_fleet(services),
        _gauge("database_up", "1 if the database can be read and written.", database_up),
        *_process.collect(),
    ]
    return generate_latest(_Collected(families))


def _gauge(name: str, text: str, value: float) -> Metric:
    return GaugeMetricFamily(f"synthorg_{name}", text, float(value))


def _gauges(name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"synthorg_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], float(value))
    return family


def _of_queues(queues: list[Queue]) -> Iterator[Metric]:
    queues = _bounded(queues)
    tasks = GaugeMetricFamily("synthorg_tasks", "Stored tasks.", labels=["queue", "status"])
    for queue in queues:
        for status, count in queue.tasks.items():
            tasks.add_metric([queue.name, status], count)
    yield tasks
    for name, text, field in (
        ("depth", "Tasks that are queued.", "depth"),
        ("oldest_age_seconds", "How long the first queued task has waited.", "oldest_age"),
        ("slots", "Live slots that serve the queue.", "slots"),
        ("paused", "1 if the queue is paused.", "paused"),
    ):
        values = {queue.name: getattr(queue, field) or 0 for queue in queues}
        yield _gauges(f"queue_{name}", text, "queue", values)


def _bounded(queues: list[Queue]) -> list[Queue]:
    """Keep the queues that are served, and then the deepest. The rest count as one."""
    if len(queues) <= MAX_QUEUES:
        return queues
    ranked = sorted(queues, key=lambda queue: (not queue.slots, -queue.depth))
    rest = ranked[MAX_QUEUES:]
    tasks = {status: sum(queue.tasks[status] for queue in rest) for status in STATUSES}
    oldest = max(queue.oldest_age or 0 for queue in rest)
    return [*ranked[:MAX_QUEUES], Queue(OTHER, False, tasks["queued"], oldest, tasks, 0, None)]


def _of_dead_letters(by_reason: dict[str, int]) -> Metric:
    shown = dict(Counter(by_reason).most_common(_MAX_REASONS))
    if rest := sum(by_reason.values()) - sum(shown.values()):
        shown[OTHER] = rest
    return _gauges("dead_letters", "Stored dead letters.", "reason", shown)


def _of_task_metrics(metrics: TaskMetrics) -> Iterator[Metric]:
    labels = ["queue", "handler"]
    submitted = CounterMetricFamily("synthorg_tasks_submitted", "Tasks accepted.", labels=labels)
    outcomes = CounterMetricFamily(
        "synthorg_task_outcomes", "How tasks and attempts ended.", labels=[*labels, "outcome"]
    )
    waits: defaultdict[str, Histogram] = defaultdict(Histogram)
    runs: defaultdict[str, Histogram] = defaultdict(Histogram)
    for (queue, handler), series in metrics.by_queue_and_handler.items():
        submitted.add_metric([queue, handler], series.events["submitted"])
        for event, outcome in _OUTCOMES.items():
            outcomes.add_metric([queue, handler, outcome], series.events[event])
        waits[queue].add(series.wait)
        runs[handler].add(series.run)
    yield submitted
    yield outcomes
    yield CounterMetricFamily(
        "synthorg_dead_letters_made", "Dead letters made.", metrics.dead_letters
    )
    yield _histograms("wait", "From when a task was due until an attempt started.", "queue", waits)
    yield _histograms("run", "From the start of an attempt to its end.", "handler", runs)


def _histograms(name: str, text: str, label: str, each: Mapping[str, Histogram]) -> Metric:
    family = HistogramMetricFamily(f"synthorg_task_{name}_seconds", text, labels=[label])
    bounds = [*(str(float(bound)) for bound in BOUNDS), "+Inf"]
    for key, histogram in each.items():
        buckets = list(zip(bounds, itertools.accumulate(histogram.counts), strict=True))
        family.add_metric([key], buckets, histogram.total)
    return family


def _of_limits(uses: list[overview.LimitUse]) -> Metric:
    family = GaugeMetricFamily(
        "synthorg_limit_used_ratio",
        "The part of a queue's or tier's limit that is in use.",
        labels=["kind", "name", "limit"],
    )
    for use in uses:
        family.add_metric([use.kind, use.name, use.limit], 1 - use.room / use.size)
    return family


def _of_fleet(services: Services) -> Iterator[Metric]:
    engine = services.engine
    load, tiers = engine.overview.load(), engine.overview.tiers()
    yield _gauge("workers", "Live worker processes.", load.workers)
    yield _gauge("slots", "Slots of all live worker processes.", load.slots)
    yield _gauge("slots_busy", "Slots that are running a task.", load.busy_slots)
    yield _gauges("tier_running", "Tasks running.", "tier", {t.name: t.running for t in tiers})
    yield _gauges("tier_slots", "Live slots.", "tier", {t.name: t.slots for t in tiers})
    yield _of_limits(engine.overview.limits_in_use())
    yield _gauge("outbox_offered", "Ready messages that await a worker's claim.", load.offered)
    yield _gauge(
        "mutation_queue_depth", "Mutations that await the writer.", services.engine.writer.depth
    )
    yield _gauge(
        "mutation_queue_capacity",
        "The depth at which new tasks are refused with 503.",
        services.settings.server.max_pending_mutations,
    )
    yield CounterMetricFamily("synthorg_commits", "Transactions.", engine.writer.counters.commits)
    yield _gauge(
        "dispatch_stalled",
        "1 if tasks are ready and slots are free, and nothing starts.",
        engine.overview.stall() is not None,
    )
    yield _gauge("broker_up", "1 if tasks can be published.", services.broker_error() is None)
