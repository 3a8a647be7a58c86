"""Tasks, as producers and operators see them."""

from typing import Annotated

from fastapi import Depends, Query, Request, Response
from msgspec import Meta, Struct

from synthorg.engine.batch import unknown_task
from synthorg.store.listing import TaskFilter
from synthorg.tasks import names
from synthorg.tasks.record import Status
from synthorg.tasks.responses import Ids
from synthorg.tasks.submission import (
    OptionChange,
    Seconds,
    Submission,
    Submissions,
    ValidatedSubmission,
    parse_many,
    parse_one,
)
from synthorg.tasks.validation import MAX_BATCH
from synthorg.tasks.views import Event, Outcome, Page, Task
from synthorg_api.routes.base import (
    API,
    LONGEST_WAIT,
    Cursor,
    Limit,
    Text,
    Wrapped,
    new_router,
    read_body,
    read_json,
    reply,
    spec,
    wait_of,
)
from synthorg_api.services import services_of

router = new_router()


async def _task_id(id: str) -> str:
    if not names.matches(names.ID_PATTERN, id):
        raise unknown_task(id)
    return id


TaskId = Annotated[str, Depends(_task_id)]
Wait = Annotated[
    float, Query(ge=0, allow_inf_nan=False, description=f"Seconds, up to {LONGEST_WAIT:g}.")
]


class OutcomesRequest(Struct, forbid_unknown_fields=True):
    ids: Annotated[list[names.Id], Meta(max_length=MAX_BATCH)]
    wait: Seconds = 0


def _adopt_trace(request: Request, submissions: list[ValidatedSubmission]) -> None:
    """Tasks that carry no trace context of their own continue that of the request."""
    if "traceparent" in request.headers:
        provided = {name: request.headers.get(name, "") for name in ("traceparent", "tracestate")}
        trace = {name: value for name, value in provided.items() if 0 < len(value) <= 512}
        for checked in submissions:
            checked.submission.trace = checked.submission.trace or trace


@router.post("/tasks", **spec("submit", Task, body=Submission, status=201, also=200))
async def submit_task(request: Request) -> Response:
    """201 and the task, or 200 and the first task if `id` or `idempotency_key` repeats."""
    engine = services_of(request).engine
    checked = parse_one(await read_body(request))
    _adopt_trace(request, [checked])
    accepted = await engine.create(checked)
    if accepted.input is None:
        return reply(await engine.reads.task(accepted.task.id))
    view = engine.reads.view(accepted.task, accepted.input)
    return reply(view, 201, {"location": f"{API}/tasks/{view.id}"})


@router.post("/tasks/batch", **spec("submit", Ids, body=Submissions, status=201))
async def submit_tasks(request: Request) -> Response:
    """Accept all of the tasks or none, and give their ids in order."""
    checked = parse_many(await read_body(request))
    _adopt_trace(request, checked)
    accepted = await services_of(request).engine.create_many(checked)
    return reply(Ids([each.task.id for each in accepted]), 201)


@router.post("/tasks/outcomes", **spec("read", Page[Outcome], body=OutcomesRequest))
async def read_outcomes(request: Request, wrapped: Wrapped = False) -> Response:
    """The status and result of each task in order, once the first is final or the wait is over."""
    asked = await read_json(request, OutcomesRequest)
    reads = services_of(request).engine.reads
    wait = wait_of(request, asked.wait)
    return reply(Page(await reads.outcomes(asked.ids, wait, wrapped=wrapped)))


@router.get("/tasks/{id}", **spec("read", Task))
async def get_task(request: Request, task_id: TaskId, wait: Wait = 0) -> Response:
    """The task, as soon as it is final or the wait is over."""
    return reply(await services_of(request).engine.reads.task(task_id, wait_of(request, wait)))


@router.get("/tasks", **spec("read", Page[Task]))
async def list_tasks(
    request: Request,
    status: Status | None = None,
    queue: Text = None,
    name: Text = None,
    tenant: Text = None,
    parent_id: Text = None,
    limit: Limit = 100,
    cursor: Cursor = None,
) -> Response:
    filter = TaskFilter(status, queue or None, name or None, tenant or None, parent_id or None)
    return reply(await services_of(request).engine.reads.tasks(filter, limit, cursor))


@router.get("/tasks/{id}/events", **spec("read", Page[Event]))
async def list_task_events(
    request: Request, task_id: TaskId, limit: Limit = 100, cursor: Cursor = None
) -> Response:
    return reply(await services_of(request).engine.reads.events(task_id, limit, cursor))


@router.put("/tasks/{id}/options", **spec("submit", Task, body=OptionChange))
async def change_options(request: Request, task_id: TaskId) -> Response:
    """Change the priority, time or limits of a task that is not running."""
    engine = services_of(request).engine
    await engine.update(task_id, await read_json(request, OptionChange))
    return reply(await engine.reads.task(task_id))


@router.post("/tasks/{id}/cancel", **spec("submit", Task))
async def cancel_task(
    request: Request, task_id: TaskId, expected_version: int | None = None
) -> Response:
    engine = services_of(request).engine
    await engine.cancel(task_id, expected_version)
    return reply(await engine.reads.task(task_id))


@router.delete("/tasks/{id}", **spec("admin", status=204))
async def delete_task(
    request: Request, task_id: TaskId, expected_version: int | None = None
) -> Response:
    """Delete a final task, with its history. A cancelled run has five seconds to stop first."""
    await services_of(request).engine.delete(task_id, expected_version, timeout=5)
    return Response(status_code=204)
