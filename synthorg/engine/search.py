"""Searching tasks. One page examines a bounded number of them, however many are stored."""

from collections.abc import AsyncIterator

import msgspec

from synthorg.engine.state import EngineState
from synthorg.engine.views import waiting_on
from synthorg.store import search
from synthorg.store.database import Database
from synthorg.store.listing import NO_CURSOR
from synthorg.store.search import PREVIEW_CHARACTERS, Query, TaskPreview
from synthorg.tasks.submission import PRIORITIES
from synthorg.tasks.summaries import TaskSummary
from synthorg.tasks.views import ErrorInfo, Page, Progress, optional_datetime, to_datetime

_CHUNK_SIZE = 1000
_CHUNKS_PER_PAGE = 3
_MAX_EXACT_MATCHES = 20


async def page(
    database: Database, state: EngineState, query: Query, limit: int, cursor: int | None
) -> Page[TaskSummary]:
    """The page may be short, or empty, and still have a `next_cursor`."""
    named = await database.read(search.exact_matches, query, min(limit, _MAX_EXACT_MATCHES))
    found = list(named) if cursor is None else []
    before: int | None = NO_CURSOR if cursor is None else cursor
    for _ in range(_CHUNKS_PER_PAGE):
        if before is None or len(found) == limit:
            break
        chunk_size = limit + 1 if query.is_indexed else _CHUNK_SIZE
        matches, before = await _search_chunk(database, query, before, chunk_size)
        found += [seq for seq in matches if seq not in named]
        if len(found) > limit:
            del found[limit:]
            before = found[-1]
    items = [_summary(state, preview) for preview in await database.read(search.previews, found)]
    return Page(items, None if before is None else str(before))


async def every_id(database: Database, query: Query) -> AsyncIterator[list[str]]:
    """Yield the ids of all matches in parts, newest first. Tasks made meanwhile are left out."""
    before: int | None = NO_CURSOR
    while before is not None:
        matches, before = await _search_chunk(database, query, before, _CHUNK_SIZE)
        if matches:
            yield await database.read(search.ids, matches)


async def _search_chunk(
    database: Database, query: Query, before: int, chunk_size: int
) -> tuple[list[int], int | None]:
    """Return the matches among the next candidates, and where to go on from."""
    # On one snapshot, or a task could slip from a status not yet read to one already read.
    seqs = await database.read(search.candidates, query, before, chunk_size)
    following = seqs[-1] if len(seqs) == chunk_size else None
    if seqs and not query.is_indexed:
        seqs = await database.scan(search.matching, query, seqs)
    return seqs, following


def _summary(state: EngineState, preview: TaskPreview) -> TaskSummary:
    task = preview.record
    error = msgspec.json.decode(task.error, type=ErrorInfo) if task.error else None
    return TaskSummary(
        id=task.id,
        name=task.name,
        status=task.status,
        waiting_on=waiting_on(state, task),
        arguments=_cut(", ".join(filter(None, map(_inside, (preview.args, preview.kwargs))))),
        error=_cut(f"{error.type}: {error.message}") if error else None,
        progress=msgspec.json.decode(task.progress, type=Progress) if task.progress else None,
        attempt=task.attempt,
        max_attempts=task.max_attempts,
        queue=task.queue,
        tier=task.tier,
        priority=PRIORITIES[task.priority],
        tenant=task.tenant or None,
        created_at=to_datetime(task.created_at),
        started_at=optional_datetime(task.started_at),
        finished_at=optional_datetime(task.finished_at),
    )


def _inside(container: str) -> str:
    """Drop the brackets of an array or object whose end may have been cut off."""
    return container[1:-1].strip() if len(container) <= PREVIEW_CHARACTERS else f"{container[1:]}…"


def _cut(text: str) -> str:
    return text if len(text) <= PREVIEW_CHARACTERS else f"{text[: PREVIEW_CHARACTERS - 1]}…"
