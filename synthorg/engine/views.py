"""Turning records into what the API shows. Stored JSON passes through without being parsed."""

import base64
import json
from typing import Any

import msgspec
from msgspec import Raw

from synthorg.dispatch.limits import Block, Limiter, Load
from synthorg.dispatch.rotation import key_of
from synthorg.engine.state import EngineState
from synthorg.store.dead_letters import DeadLetterWithTask
from synthorg.tasks.record import EventRecord, TaskInput, TaskRecord
from synthorg.tasks.submission import PRIORITIES
from synthorg.tasks.views import (
    DeadLetter,
    ErrorInfo,
    Event,
    Progress,
    Task,
    optional_datetime,
    to_datetime,
)
from synthorg.tasks.wrapping import unwrap


def waiting_on(state: EngineState, task: TaskRecord) -> str | None:
    """Say what a task is waiting for, as `code: explanation`."""
    if task.hold == "handler":
        return f"handler: no worker has announced a handler named {task.name!r}"
    if task.hold == "dependency":
        return f"dependency: {task.unmet} of the tasks that it depends on must still complete"
    if task.hold == "time":
        when = to_datetime(task.run_at or 0).isoformat(timespec="seconds").replace("+00:00", "Z")
        return f"{'backoff' if task.status == 'retrying' else 'time'}: not before {when}"
    if task.status != "queued":
        return None
    if not state.role.is_writer:
        # Only the writer knows of workers and limits.
        return None
    if state.limits.is_paused(task.queue):
        return f"paused: queue {task.queue} is paused"
    if task.hold == "concurrency_key":
        return (
            f"concurrency_key: {task.concurrency_key!r} is at its limit of {task.concurrency_limit}"
        )
    if not (groups := state.fleet.able_to_run(key_of(task))):
        runs = (
            f"has a version of {task.name!r} that its arguments fit,"
            if task.unfit
            else f"runs {task.name!r}"
        )
        return f"worker: no live worker {runs} on queue {task.queue}, tier {task.tier}"
    if all(map(state.stalls.is_stalled, groups)):
        return f"stalled: {state.stalls.describe()}"
    block = _limit_in_the_way(state, task)
    return None if block is None else str(block)


def _limit_in_the_way(state: EngineState, task: TaskRecord) -> Block | None:
    """Name a limit that is reached now, before one that the tasks ahead are about to reach."""
    if not (limiters := state.selector.limiters(task.lane)):
        return None
    running, now = state.leases.counts.scopes, state.clock()

    def alone(limiter: Limiter) -> Load:
        return Load(running[limiter.scope])

    if (block := state.limits.block(limiters, alone, task.tokens, now)) or state.window.get(
        task.id
    ):
        return block
    behind = state.fair_queue.behind(task)

    def in_turn(limiter: Limiter) -> Load:
        load = state.offers.load(limiter)
        return load._replace(offered=load.offered + behind)

    def rates_only(limiter: Limiter) -> Load:
        # The tasks ahead that fit beside those running are the ones that a rate lets out first.
        load, most = in_turn(limiter), limiter.limit.max_concurrent
        return load._replace(running=0, offered=min(load.offered, most - 1)) if most else load

    rate = state.limits.block(limiters, rates_only, task.tokens, now)
    free = sum(group.room(state.leases.counts) for group in state.fleet.able_to_run(key_of(task)))
    behind = min(behind, free)
    return rate or state.limits.block(limiters, in_turn, task.tokens, now)


def task_view(
    state: EngineState, task: TaskRecord, task_input: TaskInput, result: str | None
) -> Task:
    return Task(
        id=task.id,
        name=task.name,
        status=task.status,
        waiting_on=waiting_on(state, task),
        args=Raw(task_input.args),
        kwargs=Raw(task_input.kwargs),
        result=None if result is None else unwrap(result),
        error=msgspec.json.decode(task.error, type=ErrorInfo) if task.error else None,
        reason=task.reason,
        progress=msgspec.json.decode(task.progress, type=Progress) if task.progress else None,
        attempt=task.attempt,
        max_attempts=task.max_attempts,
        version=task.version,
        queue=task.queue,
        tier=task.tier,
        priority=PRIORITIES[task.priority],
        delay=task_input.delay,
        run_at=optional_datetime(task.run_at),
        timeout=task.timeout,
        backoff=task.backoff,
        idempotency_key=task.idempotency_key,
        concurrency_key=task.concurrency_key,
        concurrency_limit=task.concurrency_limit,
        tenant=task.tenant or None,
        tokens=task.tokens or None,
        tokens_used=task.tokens_used,
        depends_on=json.loads(task_input.depends_on) if task_input.depends_on else [],
        parent_id=task.parent_id,
        metadata=Raw(task_input.metadata),
        worker_id=task.worker_id,
        created_at=to_datetime(task.created_at),
        started_at=optional_datetime(task.started_at),
        finished_at=optional_datetime(task.finished_at),
    )


def event_view(task_id: str, event: EventRecord) -> Event:
    return Event(
        event.id,
        task_id,
        to_datetime(event.at),
        event.type,
        event.status,
        event.attempt,
        event.version,
        event.worker_id,
        None if event.detail is None else Raw(event.detail),
    )


def dead_letter_view(stored: DeadLetterWithTask) -> DeadLetter:
    letter, raw = stored.letter, stored.letter.raw or b""
    view = DeadLetter(
        id=letter.id,
        task_id=letter.task_id,
        name=letter.name,
        queue=letter.queue,
        reason=letter.reason,
        error=msgspec.json.decode(letter.error, type=ErrorInfo),
        input=raw.decode(errors="backslashreplace"),
        subject=letter.subject,
        created_at=to_datetime(letter.created_at),
    )
    if stored.task is None or stored.input is None:
        view.raw_base64 = base64.b64encode(raw).decode()
        view.truncated = len(raw) < (letter.raw_size or 0)
    else:
        view.input = _submission(stored.task, stored.input)
    return view


def _submission(task: TaskRecord, task_input: TaskInput) -> dict[str, Any]:
    optional = {
        "tenant": task.tenant,
        "idempotency_key": task.idempotency_key,
        "concurrency_key": task.concurrency_key,
        "concurrency_limit": task.concurrency_key and task.concurrency_limit,
        "tokens": task.tokens,
        "depends_on": task_input.depends_on and Raw(task_input.depends_on),
        "metadata": task_input.metadata != "{}" and Raw(task_input.metadata),
    }
    return (
        {"name": task.name, "args": Raw(task_input.args), "kwargs": Raw(task_input.kwargs)}
        | dict(json.loads(task.requested))
        | {name: value for name, value in optional.items() if value}
    )
