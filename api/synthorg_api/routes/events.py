"""The events of all tasks, as server-sent events."""

from typing import Annotated

from fastapi import Header, Query, Request, Response

from synthorg.store import changes
from synthorg_api.monitoring.event_stream import MEDIA_TYPE, EventStream
from synthorg_api.monitoring.monitor import monitoring_of
from synthorg_api.routes.base import new_router, spec
from synthorg_api.services import services_of

router = new_router()

_LARGEST_ID = 2**62
_SPEC = spec("read")
_SPEC["openapi_extra"]["responses"]["200"]["content"] = {MEDIA_TYPE: {"schema": {"type": "string"}}}


@router.get("/events", **_SPEC)
async def stream_events(
    request: Request,
    after: Annotated[int | None, Query(ge=0, le=_LARGEST_ID, description="An event's id.")] = None,
    last_event_id: Annotated[int | None, Header(ge=0, le=_LARGEST_ID)] = None,
) -> Response:
    """A stream without end. It starts after `Last-Event-ID`, else after `after`, else now."""
    services = services_of(request)
    newest = (await services.engine.database.read(changes.counters)).next_event - 1
    start = next(each for each in (last_event_id, after, newest) if each is not None)
    # An id from the future, as after a restore from backup, must not hide what comes next.
    return EventStream(monitoring_of(services).feed, min(start, newest))
