"""The engine as a queue sees it: which tasks to publish, and what became of their messages."""

import asyncio
from collections.abc import Sequence

from synthorg.dispatch.fair_queue import SubQueue
from synthorg.dispatch.fleet import WorkerInfo
from synthorg.dispatch.selection import Selection
from synthorg.dispatch.window import DispatchedTask
from synthorg.engine.state import EngineState
from synthorg.store import tasks
from synthorg.store.database import Database
from synthorg.tasks.names import Lane


class ReadyTasks:
    """`writer_lock` is held for a whole batch."""

    def __init__(self, database: Database, state: EngineState, writer_lock: asyncio.Lock) -> None:
        self._database = database
        self._state = state
        self._writer_lock = writer_lock

    def select(self) -> Selection:
        """Return the tasks that have room in the window now. They count as published."""
        return self._state.selector.select(self._state.clock())

    async def read_ahead(self, requests: Sequence[tuple[SubQueue, int]]) -> None:
        """Extend the look-ahead of these sub-queues, between two batches."""
        async with self._writer_lock:
            window = self._state.window
            requests = [each for each in requests if window.fair_queue.is_incomplete(each[0])]
            reads = [(each.key, int(each.known_to), rows) for each, rows in requests]
            found = await self._database.on_writer(tasks.ready_entries, reads)
            for (each, _), (_, after, rows), entries in zip(requests, reads, found, strict=True):
                # Tasks that were withdrawn meanwhile may have shortened the look-ahead.
                if each.known_to == after:
                    window.extend(each, entries, rows)

    def withdraw_overdue(self, timeout: float) -> list[DispatchedTask]:
        """Disown the messages that went unclaimed for this long while slots were free."""
        late = self._state.selector.overdue(self._state.clock(), timeout)
        self._state.window.withdraw(late)
        return late

    def withdraw(self, task_id: str, generation: int) -> None:
        """Disown one message. If its task is ready, it is selected again."""
        self._state.window.message_gone(task_id, generation)

    def withdraw_all(self) -> None:
        self._state.window.withdraw_all()

    def workers(self) -> set[WorkerInfo]:
        return set(self._state.fleet.workers.values())

    def default_lanes(self, worker: WorkerInfo) -> list[tuple[Lane, str]]:
        """Return the lane that each of its handlers goes to by default, if it serves that."""
        return worker.default_lanes(self._state.router.rules.tier_overrides)

    def is_open(self, lane: Lane) -> bool:
        return self._state.fleet.is_open(lane)

    def open_lane(self, lane: Lane, name: str) -> bool:
        """Have the workers with this handler pull from a lane. Say whether they did not before."""
        return self._state.fleet.open_lane(lane, name)

    def close_lane_if_empty(self, lane: Lane) -> bool:
        if self._state.window.lane(lane).offered:
            return False
        self._state.fleet.close_lane(lane)
        return True

    def close_all_lanes(self) -> None:
        self._state.fleet.close_all_lanes()
