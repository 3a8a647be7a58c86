"""Figures for Prometheus, and for the dashboard's charts and meters."""

from fastapi import Request, Response

from synthorg.engine import overview
from synthorg.tasks.views import Page
from synthorg_api.monitoring import prometheus
from synthorg_api.monitoring.history import History, Span
from synthorg_api.monitoring.monitor import monitoring_of
from synthorg_api.routes.base import API, new_router, reply, spec
from synthorg_api.services import services_of

router = new_router(prefix="")

_SPEC = spec("read")
_SPEC["openapi_extra"]["responses"]["200"]["content"] = {
    "text/plain": {"schema": {"type": "string"}}
}


@router.get("/metrics", **_SPEC)
async def get_metrics(request: Request) -> Response:
    """Prometheus's text format."""
    services = services_of(request)
    text = await prometheus.render(services, monitoring_of(services).metrics)
    return Response(text, media_type=prometheus.MEDIA_TYPE)


@router.get(f"{API}/stats/history", **spec("read", History))
async def get_history(request: Request, span: Span = "5m") -> Response:
    """Throughput, backlog and waiting time over the last `span`, or since the server started."""
    return reply(monitoring_of(services_of(request)).recorder.history(span))


@router.get(f"{API}/stats/limits", **spec("read", Page[overview.LimitUse]))
async def list_limits(request: Request) -> Response:
    """Every limit of a queue or tier, with the room that it has just now."""
    return reply(Page(services_of(request).engine.overview.limits_in_use()))
