"""The recent past, for charts. It is kept in memory, and starts afresh with the server."""

import asyncio
import itertools
from collections import Counter, deque
from datetime import datetime
from typing import Literal, NamedTuple

from msgspec import Struct

from synthorg.engine.engine import TaskEngine
from synthorg.errors import Unavailable
from synthorg.logs import get_logger
from synthorg.store import listing
from synthorg.tasks.views import to_datetime
from synthorg_api.monitoring.task_metrics import TaskMetrics

log = get_logger(__name__)

Span = Literal["5m", "1h", "24h"]

_TICK = 2
#: The seconds in each span, and between its points.
_SPANS: dict[Span, tuple[int, int]] = {"5m": (300, _TICK), "1h": (3600, 30), "24h": (86400, 600)}


class Point(Struct):
    """What happened in the `seconds` up to `at`, and how things stood then.

    `wait` is the mean wait of the tasks that started, and `oldest_age` that of the oldest one
    still queued.
    """

    at: datetime
    seconds: float
    submitted: int
    completed: int
    retried: int
    failed: int
    queued: int
    running: int
    wait: float | None
    oldest_age: float


class History(Struct):
    """Points are `step` seconds apart, oldest first; the last may cover less."""

    seconds: int
    step: int
    points: list[Point]


class Sample(NamedTuple):
    """`events` and `waited` are totals since the server started."""

    at: float
    events: Counter[str]
    waited: float
    queued: int
    running: int
    oldest_age: float


class HistoryRecorder:
    def __init__(self, engine: TaskEngine, metrics: TaskMetrics) -> None:
        self._engine = engine
        self._metrics = metrics
        self._samples: dict[Span, deque[Sample]] = {
            span: deque(maxlen=seconds // step + 1) for span, (seconds, step) in _SPANS.items()
        }

    async def run(self) -> None:
        while True:
            try:
                self.record(await self.sample())
            except Unavailable:
                pass  # The next point covers the gap.
            except Exception:
                log.exception("cannot record the history for the dashboard's charts")
            await asyncio.sleep(_TICK)

    async def sample(self) -> Sample:
        database, statuses = self._engine.database, Counter[str]()
        for status, _queue, count in await database.read(listing.counts):
            statuses[status] += count
        since = await database.read(listing.queued_since)
        now, events, waited = self._engine.clock(), Counter[str](), 0.0
        for series in self._metrics.by_queue_and_handler.values():
            events.update(series.events)
            waited += series.wait.total
        oldest = max(0.0, now - min(since.values(), default=now))
        return Sample(now, events, waited, statuses["queued"], statuses["running"], oldest)

    def record(self, sample: Sample) -> None:
        """The newest sample of each span is replaced until a whole step lies before it."""
        for span, samples in self._samples.items():
            if samples and sample.at <= samples[-1].at:
                samples.clear()  # The clock was set back.
            if len(samples) > 1 and samples[-1].at - samples[-2].at < _SPANS[span][1] - _TICK / 2:
                samples.pop()
            samples.append(sample)

    def history(self, span: Span) -> History:
        pairs = itertools.pairwise(self._samples[span])
        return History(*_SPANS[span], [_between(before, after) for before, after in pairs])


def _between(before: Sample, after: Sample) -> Point:
    def count(event: str) -> int:
        return after.events[event] - before.events[event]

    started = count("started")
    return Point(
        to_datetime(after.at),
        round(after.at - before.at, 3),
        count("submitted"),
        count("completed"),
        count("retrying"),
        count("failed"),
        after.queued,
        after.running,
        round((after.waited - before.waited) / started, 4) if started else None,
        round(after.oldest_age, 3),
    )
