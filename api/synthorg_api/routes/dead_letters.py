"""Dead letters: reading, replaying and purging."""

from collections.abc import AsyncIterator
from typing import Annotated

from fastapi import Depends, Request, Response
from msgspec import Meta, Struct

from synthorg.engine.engine import TaskEngine
from synthorg.engine.mutations.dead_letters import (
    PurgeDeadLetters,
    unknown_dead_letter,
)
from synthorg.engine.replay import Replayer
from synthorg.errors import RequestError
from synthorg.store import dead_letters
from synthorg.store.dead_letters import DeadLetterQuery
from synthorg.tasks import names
from synthorg.tasks.responses import Purged
from synthorg.tasks.submission import AwareDatetime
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


class DeadLetterFilter(Struct, forbid_unknown_fields=True):
    """An empty filter matches every dead letter."""

    reason: names.Key | None = None
    name: names.Key | None = None
    queue: names.Key | None = None
    task_id: names.Key | None = None
    created_before: AwareDatetime | None = None


class DeadLetterSelection(Struct, forbid_unknown_fields=True):
    """Either `ids`, of dead letters or of their tasks, or a `filter`."""

    ids: Annotated[list[names.Id], Meta(max_length=MAX_BATCH)] | None = None
    filter: DeadLetterFilter | None = None


class DeadLettersToReplay(DeadLetterSelection, forbid_unknown_fields=True):
    keep_steps: bool = True
    children: bool = False


class ReplayOptions(Struct, forbid_unknown_fields=True):
    keep_steps: bool = True
    children: bool = False


async def _filter(
    reason: Text = None, name: Text = None, queue: Text = None, task_id: Text = None
) -> DeadLetterQuery:
    return DeadLetterQuery(reason or None, name or None, queue or None, task_id or None)


async def _letter_id(id: str) -> str:
    if not names.matches(names.ID_PATTERN, id):
        raise unknown_dead_letter(id)
    return id


Filter = Annotated[DeadLetterQuery, Depends(_filter)]
LetterId = Annotated[str, Depends(_letter_id)]


async def _in_chunks(
    engine: TaskEngine, selection: DeadLetterSelection
) -> AsyncIterator[list[int]]:
    """Yield the chosen letters, oldest first, leaving out any that are made meanwhile."""
    if selection.ids is not None and selection.filter is None:
        found = await engine.database.read(dead_letters.find, selection.ids)
        for start in range(0, len(found), _LETTERS_A_COMMIT):
            yield found[start : start + _LETTERS_A_COMMIT]
    elif selection.ids is None and (criteria := selection.filter) is not None:
        before = criteria.created_before.timestamp() if criteria.created_before else None
        filter = DeadLetterQuery(
            criteria.reason, criteria.name, criteria.queue, criteria.task_id, before
        )
        after, end = 0, engine.writer.counters.next_seq
        while chunk := await engine.database.scan(
            dead_letters.matching, filter, after, end, _LETTERS_A_COMMIT, newest=False
        ):
            yield chunk
            after = chunk[-1]
    else:
        raise invalid("ids", 'give either ids or a filter; "filter": {} means all dead letters')


@router.get("/dead-letters", **spec("read", Page[DeadLetter]))
async def list_dead_letters(
    request: Request, filter: Filter, limit: Limit = 100, cursor: Cursor = None
) -> Response:
    return reply(await services_of(request).engine.reads.dead_letters(filter, limit, cursor))


@router.get("/dead-letters/count", **spec("read", DeadLetterCount))
async def count_dead_letters(request: Request, filter: Filter) -> Response:
    """How many match, in all and by reason and handler."""
    return reply(await services_of(request).engine.reads.count_dead_letters(filter))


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
    request: Request, letter_id: LetterId, keep_steps: bool = True, children: bool = False
) -> Response:
    """Run it again with fresh attempts, routed by today's rules.

    With `children`, its failed children at any depth are replayed first.
    """
    engine = services_of(request).engine
    options = await read_json(request, ReplayOptions, optional=True)
    keep_steps, children = keep_steps and options.keep_steps, children or options.children
    replayer = Replayer(engine, actor_of(request), keep_steps=keep_steps, children=children)
    found = await engine.database.read(dead_letters.find, [letter_id])
    outcome = await replayer.one(found[-1]) if found else None
    if isinstance(outcome, RequestError):
        raise outcome
    if outcome is None:
        raise unknown_dead_letter(letter_id)
    return reply(await engine.reads.task(outcome))


@router.post("/dead-letters/replay", **spec("admin", ReplaySummary, body=DeadLettersToReplay))
async def replay_dead_letters(request: Request) -> Response:
    engine, selection = services_of(request).engine, await read_json(request, DeadLettersToReplay)
    found = [seq async for chunk in _in_chunks(engine, selection) for seq in chunk]
    replayer = Replayer(
        engine, actor_of(request), keep_steps=selection.keep_steps, children=selection.children
    )
    return reply(await replayer.many(found))


@router.post("/dead-letters/purge", **spec("admin", Purged, body=DeadLetterSelection))
async def purge_dead_letters(request: Request) -> Response:
    """Delete dead letters. Their tasks stay, as failed."""
    engine, purged = services_of(request).engine, 0
    async for chunk in _in_chunks(
        engine, await read_json(request, DeadLetterSelection, optional=True)
    ):
        purged += await engine.apply(PurgeDeadLetters(chunk))
    return reply(Purged(purged))
