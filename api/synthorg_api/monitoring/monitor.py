"""The watchers that run beside the engine."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from typing import NamedTuple

from synthorg.errors import Unavailable
from synthorg.runtime.wakeup import cancel_and_wait
from synthorg_api.monitoring.event_stream import EventFeed
from synthorg_api.monitoring.history import HistoryRecorder
from synthorg_api.monitoring.task_metrics import TaskMetrics
from synthorg_api.services import Services

_COMPONENT = "monitoring"


class Monitoring(NamedTuple):
    metrics: TaskMetrics
    recorder: HistoryRecorder
    feed: EventFeed


@contextlib.asynccontextmanager
async def monitor(services: Services) -> AsyncIterator[None]:
    engine = services.engine
    metrics, feed = TaskMetrics(engine.overview.has_handler), EventFeed(engine.database)
    engine.register_observer(metrics.on_commit)
    engine.register_observer(feed.on_commit)
    recorder = HistoryRecorder(engine, metrics)
    recording = asyncio.create_task(recorder.run(), name="chart history")
    services.components[_COMPONENT] = Monitoring(metrics, recorder, feed)
    try:
        yield
    finally:
        end_streams(services)
        del services.components[_COMPONENT]
        await cancel_and_wait(recording)


def monitoring_of(services: Services) -> Monitoring:
    found = services.components.get(_COMPONENT)
    if not isinstance(found, Monitoring):
        raise Unavailable("the server is starting or stopping")
    return found


def end_streams(services: Services) -> None:
    """End every event stream, so that the HTTP server need not wait for their readers."""
    with contextlib.suppress(Unavailable):
        monitoring_of(services).feed.closed.set()
