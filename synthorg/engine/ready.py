"""The engine as a queue sees it: which tasks to publish, and what became of their messages."""

import asyncio
import functools
import math
from collections.abc import Callable, Container, Sequence

from synthorg.dispatch.offers import Selection
from synthorg.dispatch.rotation import SubQueue
from synthorg.dispatch.window import DispatchedTask
from synthorg.engine.state import EngineState
from synthorg.store import tasks
from synthorg.store.database import Database
from synthorg.tasks.names import Lane


async def read_ahead(
    database: Database, state: EngineState, first: SubQueue, changed: Container[str] = ()
) -> list[Callable[[], object]]:
    """Extend the look-ahead of a sub-queue that has run out, and of others like it.

    In a batch, the commit adds the tasks that it has `changed`. What is returned undoes the read.
    """
    fair_queue, published = state.fair_queue, state.window.task_ids()
    sub_queues, rows = fair_queue.to_read(first)
    reads = [(each.key, int(each.known_to)) for each in sub_queues]
    found = await database.on_writer(tasks.ready_after, reads, rows)
    undo: list[Callable[[], object]] = []
    for sub_queue, (key, after), ready in zip(sub_queues, reads, found, strict=True):
        # Tasks that were withdrawn meanwhile may have shortened the look-ahead.
        if sub_queue.known_to == after:
            fresh = [task for task in ready if task.id not in published and task.id not in changed]
            fair_queue.extend(sub_queue, fresh, ready[-1].seq if len(ready) == rows else math.inf)
            undo.append(functools.partial(fair_queue.discover, key, after))
    return undo


class ReadyTasks:
    """`writer_lock` is held for a whole batch."""

    def __init__(self, database: Database, state: EngineState, writer_lock: asyncio.Lock) -> None:
        self._database = database
        self._state = state
        self._writer_lock = writer_lock
        #: The dispatcher keeps it up to date, and takes go by it too.
        self.pacing = state.pacing

    def select(self) -> Selection:
        """Return the tasks that get a message now. They count as published."""
        return self._state.offers.select(self._state.clock())

    async def read_ahead(self, sub_queues: Sequence[SubQueue]) -> None:
        """Extend the look-ahead of these sub-queues, between two batches."""
        async with self._writer_lock:
            for sub_queue in sub_queues:
                await read_ahead(self._database, self._state, sub_queue)

    def withdraw_overdue(self, timeout: float) -> list[DispatchedTask]:
        """Disown the messages that went unclaimed for this long while slots were free."""
        late = self._state.offers.overdue(self._state.clock(), timeout)
        self._state.window.withdraw(late)
        return late

    def withdraw(self, task_id: str, generation: int) -> None:
        """Disown one message. If its task is ready, it is selected again."""
        self._state.window.message_gone(task_id, generation)

    def withdraw_all(self) -> None:
        self._state.window.withdraw(self._state.window.messages())

    def take_lane_changes(self) -> set[Lane] | None:
        """If workers' lanes have changed, return those that still need a consumer."""
        return self._state.fleet.take_lane_changes()

    def mark_open(self, lane: Lane) -> None:
        self._state.fleet.mark_open(lane)

    def mark_all_closed(self) -> None:
        self._state.fleet.mark_all_closed()

    def note_queue_error(self, error: str | None) -> None:
        """Say why messages cannot be published, or with None that they can."""
        self._state.stalls.note_queue_error(error)
