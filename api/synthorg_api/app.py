"""The FastAPI application."""

import contextlib
import functools
from collections.abc import AsyncIterator
from importlib.metadata import version

from fastapi import FastAPI

from synthorg import tracing
from synthorg_api import openapi, problems
from synthorg_api.dashboard import files
from synthorg_api.monitoring.monitor import end_streams, monitor
from synthorg_api.routes import (
    agents,
    dead_letters,
    events,
    fleet,
    health,
    identity,
    metrics,
    schedules,
    search,
    tasks,
    worker_protocol,
)
from synthorg_api.services import Services

__all__ = ["create_app", "end_streams", "route_services"]

# Routes are tried in order, so the busiest come first.
_ROUTES = (
    *(tasks, worker_protocol, fleet, dead_letters, schedules, agents, health),
    *(search, events, metrics, identity, files),
)


def create_app(services: Services) -> FastAPI:
    app = FastAPI(
        title="SynthOrg",
        summary="A distributed task queue.",
        version=version("synthorg"),
        # FastAPI's own pages load their scripts from a CDN.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        telemetry=tracing.server_telemetry(),
    )
    app.state.services = services
    problems.install(app)
    # With no router in between, which would cost every request time.
    app.router.routes[:0] = [route for module in _ROUTES for route in module.router.routes]
    app.openapi = functools.cache(lambda: openapi.document(app))  # type: ignore[method-assign]
    return app


@contextlib.asynccontextmanager
async def route_services(services: Services) -> AsyncIterator[None]:
    """Run what the routes need beside the engine."""
    async with monitor(services), agents.serve_agents(services):
        yield
