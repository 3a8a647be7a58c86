"""Probes. They need no token."""

from fastapi import Request, Response
from msgspec import Struct

from synthorg.errors import Unavailable
from synthorg.store import changes
from synthorg_api.routes.base import new_router, reply, spec
from synthorg_api.services import services_of

router = new_router(prefix="")


class Health(Struct):
    status: str


class Readiness(Struct):
    """Each check reads `ok`, or says what is wrong. `writer` is whether this server is the
    writer; with several servers, `writer_url` says which is."""

    ready: bool
    writer: bool
    checks: dict[str, str]
    writer_url: str | None = None
    #: Why nothing starts, although tasks are ready and slots are free. It does not clear `ready`.
    stalled: str | None = None


@router.head("/healthz", include_in_schema=False, **spec(None))
@router.get("/healthz", **spec(None, Health))
async def check_health(request: Request) -> Response:
    """200 while the process answers."""
    return reply(Health("ok"))


@router.head("/readyz", include_in_schema=False, **spec(None))
@router.get("/readyz", **spec(None, Readiness, also=503))
async def check_readiness(request: Request) -> Response:
    """503 while the database or the broker is in trouble, or no server is the writer."""
    services = services_of(request)
    try:
        await services.engine.database.read(changes.counters)
        database = services.engine.writer.last_error
    except Unavailable as error:
        database = str(error)
    checks = {"database": database or "ok", "broker": services.broker_error() or "ok"}
    if not services.has_writer:
        checks["writer"] = "no server is the writer just now"
    ready = set(checks.values()) == {"ok"}
    url = services.election.term.address if services.election else None
    answer = Readiness(
        ready, services.engine.is_writer, checks, url, services.engine.overview.stall()
    )
    return reply(answer, 200 if ready else 503)
