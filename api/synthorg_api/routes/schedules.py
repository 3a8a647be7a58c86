"""Schedules."""

from typing import Annotated

from fastapi import Depends, Request, Response

from synthorg.engine.mutations.schedules import (
    DeleteSchedule,
    PutSchedule,
    describe,
    unknown_schedule,
)
from synthorg.store import schedules
from synthorg.tasks import names
from synthorg.tasks.schedules import Schedule, ScheduleSpec
from synthorg.tasks.validation import invalid
from synthorg.tasks.views import Page
from synthorg_api.routes.base import Limit, Text, new_router, read_json, reply, spec
from synthorg_api.services import services_of

router = new_router()


async def _name(name: str) -> str:
    if not names.matches(names.NAME_PATTERN, name):
        raise invalid("name", f"expected {names.RULES[names.NAME_PATTERN]}")
    return name


Name = Annotated[str, Depends(_name)]


def _view(request: Request, record: schedules.ScheduleRecord) -> Schedule:
    return describe(record, services_of(request).engine.overview.schedule_conflict(record))


@router.get("/schedules", **spec("read", Page[Schedule]))
async def list_schedules(request: Request, limit: Limit = 100, cursor: Text = None) -> Response:
    """Schedules in the order of their names."""
    database = services_of(request).engine.database
    found = await database.read(schedules.schedules_after, cursor or "", limit + 1)
    following = found[limit - 1].name if len(found) > limit else None
    return reply(Page([_view(request, record) for record in found[:limit]], following))


@router.put("/schedules/{name}", **spec("admin", Schedule, body=ScheduleSpec, status=201, also=200))
async def put_schedule(request: Request, name: Name) -> Response:
    """Make or replace a schedule. Its next tick moves only if its timing changes."""
    asked = await read_json(request, ScheduleSpec)
    record, is_new = await services_of(request).engine.apply(PutSchedule(name, asked))
    return reply(_view(request, record), 201 if is_new else 200)


@router.get("/schedules/{name}", **spec("read", Schedule))
async def get_schedule(request: Request, name: Name) -> Response:
    record = await services_of(request).engine.database.read(schedules.schedule, name)
    if record is None:
        raise unknown_schedule(name)
    return reply(_view(request, record))


@router.delete("/schedules/{name}", **spec("admin", status=204))
async def delete_schedule(request: Request, name: Name) -> Response:
    await services_of(request).engine.apply(DeleteSchedule(name))
    return Response(status_code=204)
