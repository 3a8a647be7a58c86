"""Dead letters: reading, replaying and purging."""

from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import Depends, Request, Response
from msgspec import Meta, Struct

from synthorg.engine.engine import TaskEngine
from synthorg.engine.mutations.dead_letters import PurgeLetters, ReplayLetters, unknown_letter
from synthorg.errors import RequestError
from synthorg.store import dead_letters
from synthorg.store.dead_letters import LetterFilter
from synthorg.tasks import names
from synthorg.tasks.submission import Moment
from synthorg.tasks.validation import MAX_BATCH, invalid
from synthorg.tasks.views import DeadLetter, DeadLetterCount, Page, Replay, ReplaySummary, Task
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
from synthorg_api.services import services_of

router = new_router()

_LETTERS_A_COMMIT = 200
_ERRORS_SHOWN = 10


class DeadLetterFilter(Struct, forbid_unknown_fields=True):
    """An empty filter matches every dead letter."""

    reason: names.Key | None = None
    name: names.Key | None = None
    queue: names.Key | None = None
    task_id: names.Key | None = None
    created_before: Moment | None = None


class Chosen(Struct, forbid_unknown_fields=True):
    """Either `ids`, of dead letters or of their tasks, or a `filter`."""

    ids: Annotated[list[names.Id], Meta(max_length=MAX_BATCH)] | None = None
    filter: DeadLetterFilter | None = None


class ChosenForReplay(Chosen, forbid_unknown_fields=True):
    keep_steps: bool = True


class ReplayOptions(Struct, forbid_unknown_fields=True):
    keep_steps: bool = True


class Purged(Struct):
    purged: int


async def _wanted(
    reason: Text = None, name: Text = None, queue: Text = None, task_id: Text = None
) -> LetterFilter:
    return LetterFilter(reason or None, name or None, queue or None, task_id or None)


async def _letter_id(id: str) -> str:
    if not names.matches(names.ID_PATTERN, id):
        raise unknown_letter(id)
    return id


Wanted = Annotated[LetterFilter, Depends(_wanted)]
LetterId = Annotated[str, Depends(_letter_id)]


async def _in_parts(engine: TaskEngine, chosen: Chosen) -> AsyncIterator[list[int]]:
    """Yield the chosen letters, oldest first, leaving out any that are made meanwhile."""
    if chosen.ids is not None and chosen.filter is None:
        found = await engine.database.read(dead_letters.find, chosen.ids)
        for start in range(0, len(found), _LETTERS_A_COMMIT):
            yield found[start : start + _LETTERS_A_COMMIT]
    elif chosen.ids is None and (given := chosen.filter) is not None:
        before = given.created_before.timestamp() if given.created_before else None
        wanted = LetterFilter(given.reason, given.name, given.queue, given.task_id, before)
        after, end = 0, engine.memory.counters.next_seq
        while part := await engine.database.scan(
            dead_letters.matching, wanted, after, end, _LETTERS_A_COMMIT, newest=False
        ):
            yield part
            after = part[-1]
    else:
        raise invalid("ids", 'give either ids or a filter; "filter": {} means all dead letters')


@router.get("/dead-letters", **spec("read", Page[DeadLetter]))
async def list_dead_letters(
    request: Request, wanted: Wanted, limit: Limit = 100, cursor: Cursor = None
) -> Response:
    return reply(await services_of(request).engine.reads.dead_letters(wanted, limit, cursor))


@router.get("/dead-letters/count", **spec("read", DeadLetterCount))
async def count_dead_letters(request: Request, wanted: Wanted) -> Response:
    """How many match, in all and by reason and handler."""
    return reply(await services_of(request).engine.reads.count_dead_letters(wanted))


@router.get("/dead-letters/replays", **spec("read", Page[Replay]))
async def list_replays(request: Request, limit: Limit = 100, cursor: Cursor = None) -> Response:
    """The audit log of who replayed what."""
    return reply(await services_of(request).engine.reads.replays(limit, cursor))


@router.get("/dead-letters/{id}", **spec("read", DeadLetter))
async def get_dead_letter(request: Request, letter_id: LetterId) -> Response:
    """Find a dead letter by its own id, or its task's."""
    return reply(await services_of(request).engine.reads.dead_letter(letter_id))


@router.post("/dead-letters/{id}/replay", **spec("admin", Task))
async def replay_dead_letter(
    request: Request, letter_id: LetterId, keep_steps: bool = True
) -> Response:
    """Run it again with fresh attempts, routed by today's rules."""
    engine = services_of(request).engine
    keep_steps &= (await read_json(request, ReplayOptions, optional=True)).keep_steps
    newest = (await engine.database.read(dead_letters.find, [letter_id]))[-1:]
    for outcome in await engine.apply(
        ReplayLetters(newest, actor_of(request), keep_steps=keep_steps)
    ):
        if isinstance(outcome, RequestError):
            raise outcome
        return reply(await engine.reads.task(outcome))
    raise unknown_letter(letter_id)


@router.post("/dead-letters/replay", **spec("admin", ReplaySummary, body=ChosenForReplay))
async def replay_dead_letters(request: Request) -> Response:
    engine, summary = services_of(request).engine, ReplaySummary()
    chosen = await read_json(request, ChosenForReplay)
    async for part in _in_parts(engine, chosen):
        replay = ReplayLetters(part, actor_of(request), keep_steps=chosen.keep_steps)
        for outcome in await engine.apply(replay):
            if isinstance(outcome, RequestError):
                summary.refused += 1
                summary.errors = [*summary.errors, str(outcome)][:_ERRORS_SHOWN]
            else:
                summary.replayed += 1
    return reply(summary)


@router.post("/dead-letters/purge", **spec("admin", Purged, body=Chosen))
async def purge_dead_letters(request: Request) -> Response:
    """Delete dead letters. Their tasks stay, as failed."""
    engine, purged = services_of(request).engine, 0
    async for part in _in_parts(engine, await read_json(request, Chosen, optional=True)):
        purged += await engine.apply(PurgeLetters(part))
    return reply(Purged(purged))
