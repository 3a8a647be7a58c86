"""Searching tasks. One page examines a bounded number of them, however many are stored."""

from collections.abc import AsyncIterator

import msgspec

from synthorg.engine.state import Memory
from synthorg.engine.views import waiting_on
from synthorg.store import search
from synthorg.store.database import Database
from synthorg.store.listing import NO_CURSOR
from synthorg.store.search import PREVIEW_CHARACTERS, Brief, Query
from synthorg.tasks.submission import PRIORITIES
from synthorg.tasks.summaries import TaskSummary
from synthorg.tasks.views import ErrorInfo, Page, Progress, moment, optional_moment

_STRIDE = 1000
_STRIDES_A_PAGE = 3
_MOST_NAMED = 20


async def page(
    database: Database, memory: Memory, query: Query, limit: int, cursor: int | None
) -> Page[TaskSummary]:
    """The page may be short, or empty, and still have a `next_cursor`."""
    named = await database.read(search.named, query, min(limit, _MOST_NAMED))
    found = list(named) if cursor is None else []
    before: int | None = NO_CURSOR if cursor is None else cursor
    for _ in range(_STRIDES_A_PAGE):
        if before is None or len(found) == limit:
            break
        stride = limit + 1 if query.is_indexed else _STRIDE
        matches, before = await _stretch(database, query, before, stride)
        found += [seq for seq in matches if seq not in named]
        if len(found) > limit:
            del found[limit:]
            before = found[-1]
    items = [_summary(memory, brief) for brief in await database.read(search.briefs, found)]
    return Page(items, None if before is None else str(before))


async def every_id(database: Database, query: Query) -> AsyncIterator[list[str]]:
    """Yield the ids of all matches in parts, newest first. Tasks made meanwhile are left out."""
    before: int | None = NO_CURSOR
    while before is not None:
        matches, before = await _stretch(database, query, before, _STRIDE)
        if matches:
            yield await database.read(search.ids, matches)


async def _stretch(
    database: Database, query: Query, before: int, stride: int
) -> tuple[list[int], int | None]:
    """Return the matches among the next candidates, and where to go on from."""
    # On one snapshot, or a task could slip from a status not yet read to one already read.
    seqs = await database.read(search.candidates, query, before, stride)
    following = seqs[-1] if len(seqs) == stride else None
    if seqs and not query.is_indexed:
        seqs = await database.scan(search.matching, query, seqs)
    return seqs, following


def _summary(memory: Memory, brief: Brief) -> TaskSummary:
    task = brief.record
    error = msgspec.json.decode(task.error, type=ErrorInfo) if task.error else None
    return TaskSummary(
        id=task.id,
        name=task.name,
        status=task.status,
        waiting_on=waiting_on(memory, task),
        arguments=_cut(", ".join(filter(None, map(_inside, (brief.args, brief.kwargs))))),
        error=_cut(f"{error.type}: {error.message}") if error else None,
        progress=msgspec.json.decode(task.progress, type=Progress) if task.progress else None,
        attempt=task.attempt,
        max_attempts=task.max_attempts,
        queue=task.queue,
        tier=task.tier,
        priority=PRIORITIES[task.priority],
        tenant=task.tenant or None,
        created_at=moment(task.created_at),
        started_at=optional_moment(task.started_at),
        finished_at=optional_moment(task.finished_at),
    )


def _inside(container: str) -> str:
    """Drop the brackets of an array or object whose end may have been cut off."""
    return container[1:-1].strip() if len(container) <= PREVIEW_CHARACTERS else f"{container[1:]}…"


def _cut(text: str) -> str:
    return text if len(text) <= PREVIEW_CHARACTERS else f"{text[: PREVIEW_CHARACTERS - 1]}…"
