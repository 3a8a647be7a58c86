"""Counts, queues, tiers, workers and handlers."""

from typing import Annotated

from fastapi import Path, Request, Response

from synthorg.engine.mutations.pause import SetPaused
from synthorg.tasks.names import LANE_PATTERN
from synthorg.tasks.views import HandlerInfo, Page, Queue, Stats, Tier, Worker
from synthorg_api.routes.base import new_router, reply, spec
from synthorg_api.services import services_of

router = new_router()

QueueName = Annotated[str, Path(pattern=LANE_PATTERN)]


@router.get("/stats", **spec("read", Stats))
async def get_stats(request: Request) -> Response:
    return reply(await services_of(request).engine.reads.stats())


@router.get("/queues", **spec("read", Page[Queue]))
async def list_queues(request: Request) -> Response:
    engine = services_of(request).engine
    return reply(Page(await engine.overview.queues()))


@router.post("/queues/{name}/pause", **spec("admin", Queue))
async def pause_queue(request: Request, name: QueueName) -> Response:
    """Start no more of its tasks. Those that are running go on."""
    return await _set_paused(request, name, True)


@router.post("/queues/{name}/resume", **spec("admin", Queue))
async def resume_queue(request: Request, name: QueueName) -> Response:
    return await _set_paused(request, name, False)


async def _set_paused(request: Request, name: str, paused: bool) -> Response:
    engine = services_of(request).engine
    await engine.apply(SetPaused(name, paused))
    queues = await engine.overview.queues(also=name)
    return reply(next(queue for queue in queues if queue.name == name))


@router.get("/tiers", **spec("read", Page[Tier]))
async def list_tiers(request: Request) -> Response:
    return reply(Page(services_of(request).engine.overview.tiers()))


@router.get("/workers", **spec("read", Page[Worker]))
async def list_workers(request: Request) -> Response:
    """One item for each live worker process."""
    return reply(Page(services_of(request).engine.overview.workers()))


@router.get("/handlers", **spec("read", Page[HandlerInfo]))
async def list_handlers(request: Request) -> Response:
    """Every handler that a worker has announced."""
    return reply(Page(services_of(request).engine.overview.handlers()))
