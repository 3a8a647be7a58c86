"""The watchers that run beside the engine."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from typing import NamedTuple

from synthorg.errors import Unavailable
from synthorg.runtime.wakeup import cancel_and_wait
from synthorg_api.monitoring.event_stream import Feed
from synthorg_api.monitoring.history import Recorder
from synthorg_api.monitoring.task_metrics import Tallies
from synthorg_api.services import Services

_PART = "monitoring"


class Monitoring(NamedTuple):
    tallies: Tallies
    recorder: Recorder
    feed: Feed


@contextlib.asynccontextmanager
async def monitor(services: Services) -> AsyncIterator[None]:
    engine = services.engine
    tallies, feed = Tallies(engine.memory), Feed(engine.database)
    engine.register_observer(tallies.on_commit)
    engine.register_observer(feed.on_commit)
    recorder = Recorder(engine, tallies)
    recording = asyncio.create_task(recorder.run(), name="chart history")
    services.parts[_PART] = Monitoring(tallies, recorder, feed)
    try:
        yield
    finally:
        end_streams(services)
        del services.parts[_PART]
        await cancel_and_wait(recording)


def monitoring_of(services: Services) -> Monitoring:
    found = services.parts.get(_PART)
    if not isinstance(found, Monitoring):
        raise Unavailable("the server is starting or stopping")
    return found


def end_streams(services: Services) -> None:
    """End every event stream, so that the HTTP server need not wait for their readers."""
    with contextlib.suppress(Unavailable):
        monitoring_of(services).feed.closed.set()
