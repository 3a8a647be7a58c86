"""Finding tasks, and cancelling or replaying all that are found."""

from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import Query, Request, Response
from msgspec import Meta, Struct

from synthorg.engine import search
from synthorg.engine.batch import unknown_task
from synthorg.engine.mutations.cancel import CancelTasks
from synthorg.engine.replay import Replayer
from synthorg.store import dead_letters, subgraph
from synthorg.store.search import Query as SearchQuery
from synthorg.tasks import names
from synthorg.tasks.record import FINAL, STATUSES, Status
from synthorg.tasks.responses import Cancelled
from synthorg.tasks.summaries import GraphNode, TaskGraph, TaskSummary
from synthorg.tasks.validation import MAX_BATCH, invalid
from synthorg.tasks.views import Page, ReplaySummary
from synthorg_api.routes.base import (
    Cursor,
    Limit,
    Text,
    actor_of,
    new_router,
    read_json,
    reply,
    spec,
)
from synthorg_api.routes.tasks import TaskId
from synthorg_api.services import services_of

router = new_router()

_UNFINISHED: list[Status] = [status for status in STATUSES if status not in FINAL]
_GRAPH_REACH = 30

Words = Annotated[
    str | None,
    Query(
        pattern=r"^[^\x00]*$",
        max_length=255,
        description="Text in the id, name, idempotency key, arguments, metadata or error.",
    ),
]


class TaskQuery(Struct, forbid_unknown_fields=True):
    """The parameters of a search. An empty one matches every task."""

    status: Status | None = None
    queue: names.Key | None = None
    name: names.Key | None = None
    tenant: names.Key | None = None
    parent_id: names.Key | None = None
    q: names.Key | None = None


class TaskSelection(Struct, forbid_unknown_fields=True):
    """Either `ids` or a `filter`."""

    ids: Annotated[list[names.Id], Meta(max_length=MAX_BATCH)] | None = None
    filter: TaskQuery | None = None


class TasksToReplay(TaskSelection, forbid_unknown_fields=True):
    keep_steps: bool = True
    children: bool = False


async def _in_chunks(
    request: Request, selection: TaskSelection, among: list[Status]
) -> AsyncIterator[list[str]]:
    services, criteria = services_of(request), selection.filter
    if selection.ids is not None and criteria is None:
        yield selection.ids
    elif selection.ids is None and criteria is not None:
        services.access.authorize(request.scope, "admin")
        if statuses := [status for status in among if criteria.status in (None, status)]:
            query = SearchQuery(
                statuses,
                criteria.queue,
                criteria.name,
                criteria.tenant,
                criteria.parent_id,
                criteria.q,
            )
            async for chunk in search.every_id(services.engine.database, query):
                yield chunk
    else:
        raise invalid("ids", 'give either ids or a filter; "filter": {} means all tasks')


@router.get("/search/tasks", **spec("read", Page[TaskSummary]))
async def search_tasks(
    request: Request,
    q: Words = None,
    status: Status | None = None,
    queue: Text = None,
    name: Text = None,
    tenant: Text = None,
    parent_id: Text = None,
    limit: Limit = 100,
    cursor: Cursor = None,
) -> Response:
    """One request examines at most 3,000 tasks, so a short page may still have a `next_cursor`."""
    texts = (each or None for each in (queue, name, tenant, parent_id, q))
    query = SearchQuery([status] if status else [], *texts)
    engine = services_of(request).engine
    return reply(await engine.reads.search(query, limit, cursor))


@router.post("/tasks/cancel", **spec("submit", Cancelled, body=TaskSelection))
async def cancel_tasks(request: Request) -> Response:
    """Cancel those of the chosen tasks that are not final. A `filter` needs the role admin."""
    engine, cancelled = services_of(request).engine, 0
    # Newest first, so that a task is cancelled before the loss of its dependency can fail it.
    async for chunk in _in_chunks(request, await read_json(request, TaskSelection), _UNFINISHED):
        cancelled += await engine.apply(CancelTasks(chunk))
    return reply(Cancelled(cancelled))


@router.post("/tasks/replay", **spec("admin", ReplaySummary, body=TasksToReplay))
async def replay_tasks(request: Request) -> Response:
    """Replay those of the chosen tasks that have a dead letter."""
    engine = services_of(request).engine
    selection = await read_json(request, TasksToReplay)
    found: list[int] = []
    async for chunk in _in_chunks(request, selection, ["failed"]):
        found += await engine.database.read(dead_letters.find, chunk)
    replayer = Replayer(
        engine, actor_of(request), keep_steps=selection.keep_steps, children=selection.children
    )
    return reply(await replayer.many(found))


@router.get("/tasks/{id}/graph", **spec("read", TaskGraph))
async def get_task_graph(request: Request, task_id: TaskId) -> Response:
    """The task with the nearest 30 tasks upstream of it, and the nearest 30 downstream."""
    database = services_of(request).engine.database
    found = await database.read(subgraph.around, task_id, _GRAPH_REACH)
    if found is None:
        raise unknown_task(task_id)
    nodes = {each[0]: GraphNode(*each, []) for each in found.tasks}
    for needed, dependant in found.edges:
        nodes[dependant].depends_on.append(needed)
    return reply(TaskGraph(list(nodes.values()), found.is_cut))
