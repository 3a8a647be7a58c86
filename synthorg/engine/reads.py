"""Reads. They go straight to the store, and never wait behind the mutation queue."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from msgspec import Raw

from synthorg.engine import search
from synthorg.engine.batch import unknown_task
from synthorg.engine.mutations.dead_letters import unknown_dead_letter
from synthorg.engine.observers import Commit
from synthorg.engine.state import EngineState
from synthorg.engine.views import dead_letter_view, event_view, task_view
from synthorg.errors import Unavailable
from synthorg.store import dead_letters, dependencies, events, listing, steps, tasks
from synthorg.store.database import Database
from synthorg.store.dead_letters import DeadLetterQuery
from synthorg.store.listing import NO_CURSOR, TaskFilter
from synthorg.store.search import Query
from synthorg.tasks import views
from synthorg.tasks.protocol import Step
from synthorg.tasks.record import FINAL, STATUSES, TaskInput, TaskRecord
from synthorg.tasks.summaries import TaskSummary
from synthorg.tasks.views import DeadLetter, Event, Outcome, Page, Task
from synthorg.tasks.wrapping import unwrap

_PARTS_A_PAGE = 5000


def _next_cursor(filter: Sequence[int], limit: int, shown: Sequence[int]) -> str | None:
    """`filter` was asked for with one to spare; `shown` may have ended early for its size."""
    last = shown[-1] if shown else filter[:limit][-1] if filter else 0
    return str(last) if filter and filter[-1] < last else None


def _reader(wrapped: bool) -> Callable[[str], Raw]:
    return Raw if wrapped else unwrap


class Reads:
    def __init__(self, database: Database, state: EngineState) -> None:
        self._database = database
        self._state = state
        self._waiters: dict[str, set[asyncio.Event]] = {}
        self._stopping = False

    async def on_commit(self, commit: Commit) -> None:
        if self._waiters and commit.missed:
            # On a follower this is every commit, so one query stands in for one by each waiter.
            ids, unfinished = list(self._waiters), set()
            with contextlib.suppress(Unavailable):
                unfinished = set(await self._database.read(listing.unfinished, ids))
            self._wake([each for each in ids if each not in unfinished])
        elif self._waiters:
            self._wake(
                [
                    task.id
                    for old, new in commit.changes
                    if (task := new or old) and (new is None or new.status in FINAL)
                ]
            )

    def stop_waiting(self) -> None:
        """Answer every long poll now, and later ones at once."""
        self._stopping = True
        self._wake(list(self._waiters))

    async def task(self, task_id: str, wait: float = 0) -> Task:
        """Return a task as soon as it is final, or when `wait` seconds are over."""
        deadline = time.monotonic() + wait
        while True:
            with self._watching(task_id) as changed:
                full = await self._database.read(listing.full_task, task_id)
                if full is None:
                    raise unknown_task(task_id)
                left = deadline - time.monotonic()
                if full.record.status in FINAL or left <= 0 or self._stopping:
                    return task_view(self._state, *full)
                # Its arguments may be large, and are not held on to while it waits.
                del full
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(left):
                        await changed.wait()

    async def outcomes(
        self, ids: list[str], wait: float = 0, *, wrapped: bool = True
    ) -> list[Outcome]:
        """Return the status and result of these tasks in order, once the first is final."""
        if ids and wait:
            await self.task(ids[0], wait)
        rows = await self._database.read(listing.outcomes, ids)
        shown = _reader(wrapped)
        return [Outcome(each, status, result and shown(result)) for each, status, result in rows]

    async def tasks(self, filter: TaskFilter, limit: int, cursor: int | None) -> Page[Task]:
        before = NO_CURSOR if cursor is None else cursor
        if filter.tenant or filter.parent_id or not any(filter):
            seqs = await self._database.scan(listing.newest_matching, filter, before, limit + 1)
        else:
            seqs = await self._database.read(listing.newest_in_groups, filter, before, limit + 1)
        found = await self._database.read(listing.full_tasks, seqs[:limit])
        items = [task_view(self._state, *full) for full in found]
        return Page(items, _next_cursor(seqs, limit, [full.record.seq for full in found]))

    async def search(self, query: Query, limit: int, cursor: int | None) -> Page[TaskSummary]:
        return await search.page(self._database, self._state, query, limit, cursor)

    def view(self, task: TaskRecord, task_input: TaskInput) -> Task:
        """Show a task that has just been accepted, without reading it back."""
        return task_view(self._state, task, task_input, None)

    async def events(self, task_id: str, limit: int, cursor: int | None) -> Page[Event]:
        task, before = await self._record(task_id), NO_CURSOR if cursor is None else cursor
        found = await self._database.read(events.history, task, before, limit + 1)
        ids = [event.id for event in found]
        items = [event_view(task_id, event) for event in found[:limit]]
        return Page(items, _next_cursor(ids, limit, ids[:limit]))

    async def steps(self, task_id: str, cursor: int | None, *, wrapped: bool = True) -> Page[Step]:
        task, start = await self._record(task_id), cursor or 0
        rows = await self._database.read(steps.page, task.seq, start, _PARTS_A_PAGE)
        end = start + len(rows)
        items = [Step(name, _reader(wrapped)(result)) for name, result in rows]
        return Page(items, str(end) if rows and end < task.steps else None)

    async def dependency_results(
        self, task_id: str, cursor: int | None, *, wrapped: bool = True
    ) -> Page[Any]:
        task, start = await self._record(task_id), cursor or 0
        rows = await self._database.read(
            dependencies.dependency_results, task.seq, start, _PARTS_A_PAGE
        )
        end = start + len(rows)
        more = await self._database.read(dependencies.dependency_results, task.seq, end, 1)
        shown = _reader(wrapped)
        return Page([result and shown(result) for result in rows], str(end) if more else None)

    async def stats(self) -> views.Stats:
        counts = dict.fromkeys(STATUSES, 0)
        for status, _queue, count in await self._database.read(listing.counts):
            counts[status] += count
        return views.Stats(counts)

    async def dead_letters(
        self, filter: DeadLetterQuery, limit: int, cursor: int | None
    ) -> Page[DeadLetter]:
        before = NO_CURSOR if cursor is None else cursor
        seqs = await self._database.scan(
            dead_letters.matching, filter, 0, before, limit + 1, newest=True
        )
        found = await self._database.read(dead_letters.with_tasks, seqs[:limit])
        shown = [full.letter.seq for full in found]
        return Page([dead_letter_view(full) for full in found], _next_cursor(seqs, limit, shown))

    async def dead_letter(self, letter_id: str) -> DeadLetter:
        seqs = await self._database.read(dead_letters.find, [letter_id])
        for full in await self._database.read(dead_letters.with_tasks, seqs[-1:]):
            return dead_letter_view(full)
        raise unknown_dead_letter(letter_id)

    async def count_dead_letters(self, filter: DeadLetterQuery) -> views.DeadLetterCount:
        causes = [
            views.Cause(*row) for row in await self._database.scan(dead_letters.causes, filter)
        ]
        return views.DeadLetterCount(sum(cause.count for cause in causes), causes)

    async def replays(self, limit: int, cursor: int | None) -> Page[views.Replay]:
        before = NO_CURSOR if cursor is None else cursor
        found = await self._database.read(dead_letters.replays, before, limit + 1)
        seqs = [each.seq for each in found]
        items = [
            views.Replay(*each[1:6], views.to_datetime(each.created_at)) for each in found[:limit]
        ]
        return Page(items, _next_cursor(seqs, limit, seqs[:limit]))

    async def _record(self, task_id: str) -> TaskRecord:
        for task in await self._database.read(tasks.by_id, [task_id]):
            return task
        raise unknown_task(task_id)

    @contextlib.contextmanager
    def _watching(self, task_id: str) -> Iterator[asyncio.Event]:
        changed = asyncio.Event()
        self._waiters.setdefault(task_id, set()).add(changed)
        try:
            yield changed
        finally:
            self._waiters[task_id].discard(changed)
            if not self._waiters[task_id]:
                del self._waiters[task_id]

    def _wake(self, ids: Sequence[str]) -> None:
        for task_id in ids:
            for changed in self._waiters.get(task_id, ()):
                changed.set()
