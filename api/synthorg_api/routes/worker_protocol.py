"""The worker protocol. docs/worker-protocol.md describes it."""

from typing import Annotated, Any, Literal

import msgspec
from fastapi import Path, Request, Response
from msgspec import Meta, Raw, Struct

from synthorg.config.addresses import reachable
from synthorg.engine.mutations.steps import StoreStep
from synthorg.engine.mutations.transitions import refused
from synthorg.engine.mutations.workers import Depart
from synthorg.errors import Conflict, InvalidRequest, RequestError
from synthorg.logs import get_logger
from synthorg.tasks import names, validation
from synthorg.tasks.protocol import (
    Announcement,
    Answers,
    Connection,
    Departure,
    Heartbeat,
    HeartbeatResponse,
    Report,
    Step,
    Take,
    Transition,
    Transitions,
)
from synthorg.tasks.validation import invalid
from synthorg.tasks.views import Page, Task
from synthorg_api.problems import problem
from synthorg_api.routes.base import Cursor, Wrapped, new_router, read_body, read_json, reply, spec
from synthorg_api.routes.tasks import TaskId
from synthorg_api.services import services_of

log = get_logger("synthorg_api.routes.runs")
router = new_router()

WorkerId = Annotated[str, Path(alias="id", pattern=names.ID_PATTERN)]


class TransitionResponse(Task, kw_only=True):
    """A task after a transition, and what to do with its JetStream message."""

    message: Literal["hold", "ack", "nak"]
    nak_delay: float
    start_in: float


class _RawTransitions(Struct, forbid_unknown_fields=True):
    transitions: Annotated[list[Raw], Meta(max_length=validation.MAX_BATCH)] = []
    reports: Annotated[list[Report], Meta(max_length=validation.MAX_BATCH)] = []
    take: Take | None = None


@router.patch("/tasks", **spec("worker", Answers, body=Transitions))
async def apply_transitions(request: Request) -> Response:
    """Many claims and outcomes in one commit, each answered on its own."""
    valid, invalid_entries = _parse_transitions(await read_body(request))
    response = await services_of(request).engine.transition(valid)
    for index, error in invalid_entries.items():
        response.answers.insert(index, refused(None, error))
    return reply(response)


def _parse_transitions(body: bytes) -> tuple[Transitions, dict[int, RequestError]]:
    """Return the transitions that fit, and why each of the others does not, by its index."""
    try:
        return validation.decode(body, Transitions), {}
    except InvalidRequest:
        loose = validation.decode(body, _RawTransitions)
    valid, invalid_entries = Transitions([], loose.reports, loose.take), {}
    for index, entry in enumerate(loose.transitions):
        try:
            valid.transitions.append(validation.decode(entry, Transition))
        except RequestError as error:
            invalid_entries[index] = error
    return valid, invalid_entries


@router.patch("/tasks/{id}", **spec("worker", TransitionResponse, body=Transition))
async def apply_transition(request: Request, task_id: TaskId) -> Response:
    """One claim or outcome. A stale lease gets 409, and a repeat is harmless."""
    transition, engine = await read_json(request, Transition), services_of(request).engine
    if transition.id not in (None, task_id):
        raise invalid("id", "this differs from the id in the path")
    transition.id = task_id
    (answer,) = (await engine.transition(Transitions([transition]))).answers
    if refusal := answer.refusal:
        return problem(refusal.status, refusal.code, refusal.detail)
    fields = msgspec.structs.asdict(await engine.reads.task(task_id))
    start_in = answer.task.start_in if answer.task else 0.0
    return reply(
        TransitionResponse(
            **fields, message=answer.message, nak_delay=answer.delay, start_in=start_in
        )
    )


@router.post("/tasks/{id}/steps", **spec("worker", body=Step, status=204))
async def store_step(request: Request, task_id: TaskId) -> Response:
    """Store a step's result under the task's current lease."""
    await services_of(request).engine.apply(StoreStep(task_id, await read_json(request, Step)))
    return Response(status_code=204)


@router.get("/tasks/{id}/steps", **spec("read", Page[Step]))
async def list_steps(
    request: Request, task_id: TaskId, cursor: Cursor = None, wrapped: Wrapped = False
) -> Response:
    """The task's stored steps, oldest first."""
    return reply(await services_of(request).engine.reads.steps(task_id, cursor, wrapped=wrapped))


@router.get("/tasks/{id}/dependency-results", **spec("read", Page[Any]))
async def list_dependency_results(
    request: Request, task_id: TaskId, cursor: Cursor = None, wrapped: Wrapped = False
) -> Response:
    """The results of the tasks that it depends on, in the order of `depends_on`."""
    reads = services_of(request).engine.reads
    return reply(await reads.dependency_results(task_id, cursor, wrapped=wrapped))


@router.put("/workers/{id}", **spec("worker", HeartbeatResponse, body=Announcement))
async def announce_worker(request: Request, worker_id: WorkerId) -> Response:
    services, announced = services_of(request), await read_json(request, Announcement)
    if not services.settings.uses_workers:
        raise Conflict("this server runs its handlers itself", code="queue_disabled")
    response = await services.engine.announce(worker_id, announced)
    log.info(
        "a worker joined", worker=worker_id, slots=announced.slots, handlers=len(announced.handlers)
    )
    return reply(response)


@router.post("/workers/{id}/heartbeat", **spec("worker", HeartbeatResponse, body=Heartbeat))
async def hear_heartbeat(request: Request, worker_id: WorkerId) -> Response:
    beat = await read_json(request, Heartbeat, optional=True)
    return reply(services_of(request).engine.heartbeat(worker_id, beat))


@router.post("/workers/{id}/departure", **spec("worker", body=Departure, status=204))
async def note_departure(request: Request, worker_id: WorkerId) -> Response:
    """A worker process has ended, so its leases are over."""
    departure = await read_json(request, Departure, optional=True)
    held = await services_of(request).engine.apply(Depart(worker_id, departure))
    log.info("a worker died" if departure.crashed else "a worker left", worker=worker_id, held=held)
    return Response(status_code=204)


@router.get("/connection", **spec("worker", Connection))
async def get_connection(request: Request) -> Response:
    """Where the broker is, and how to sign in to it."""
    services = services_of(request)
    settings, nats = services.settings, services.nats
    if not settings.uses_nats:
        return reply(Connection(None, None, nats.stream_name_prefix, queue_enabled=False))
    url = ",".join(nats.urls)
    if services.embedded and reachable(settings.server.host) != settings.server.host:
        # It listens on every address, so the one that reached the API reaches it too.
        url = services.embedded.url(request.url.hostname)
    connection = Connection(
        url,
        nats.token.get_secret_value() if nats.token else None,
        nats.stream_name_prefix,
        nats.user,
        nats.password.get_secret_value() if nats.password else None,
        settings.uses_workers,
    )
    return reply(connection, headers={"cache-control": "no-store"})
