"""The TaskEngine: every change of a task goes through it, and is on disk before it is answered."""

import asyncio
import contextlib
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from types import TracebackType
from typing import Self, TypeVar

from synthorg.config import Settings
from synthorg.config.loading import load_rules
from synthorg.config.routing import RoutingRules
from synthorg.engine import heartbeats
from synthorg.engine.batch import Mutation
from synthorg.engine.maintenance import Maintenance
from synthorg.engine.mutations import workers
from synthorg.engine.mutations.cancel import CancelTask
from synthorg.engine.mutations.delete import DeleteTask
from synthorg.engine.mutations.submit import Accepted, CreateTasks
from synthorg.engine.mutations.transitions import ApplyTransitions
from synthorg.engine.mutations.update import UpdateTask
from synthorg.engine.observers import Commit, Observer, ObserverQueue
from synthorg.engine.overview import Overview
from synthorg.engine.reads import Reads
from synthorg.engine.ready import ReadyTasks
from synthorg.engine.state import Clock, EngineState
from synthorg.engine.writer import Writer, not_the_writer
from synthorg.store.database import Database
from synthorg.tasks.protocol import (
    Announcement,
    Answers,
    Heartbeat,
    HeartbeatResponse,
    Transitions,
)
from synthorg.tasks.submission import OptionChange, ValidatedSubmission

T = TypeVar("T")


class TaskEngine:
    """Use it with `async with`. Leaving answers every mutation that was already waiting."""

    def __init__(
        self,
        database: Database,
        settings: Settings,
        clock: Clock = time.time,
        jitter: Callable[[], float] = random.random,
    ) -> None:
        state = self._state = EngineState(settings, load_rules(settings.routing), clock, jitter)
        self.database = database
        self.settings = settings
        self.clock = clock
        self.role = state.role
        self.writer = Writer(database, state, self._publish_commit)
        self.reads = Reads(database, state)
        self.overview = Overview(database, state)
        self.ready = ReadyTasks(database, state, self.writer.lock)
        self.maintenance = Maintenance(state, self.writer, self.notify_observers)
        self._observers: list[ObserverQueue] = []

    @property
    def is_writer(self) -> bool:
        return self.role.is_writer

    async def __aenter__(self) -> Self:
        await self.database.open()
        try:
            await self.writer.restore(writes=self.is_writer)
        except BaseException:
            await self.database.close()
            raise
        self._writing = asyncio.create_task(self.writer.run(), name="writer")
        self.register_observer(self.reads.on_commit)
        self.register_observer(self.maintenance.on_commit)
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self.writer.close()
        try:
            await self._writing
        finally:
            await asyncio.gather(
                *(observer_queue.close(timeout=1) for observer_queue in self._observers)
            )
            await self.database.close()

    async def watch(self) -> None:
        """Raise if the writer dies, so that its process can stop rather than hang."""
        await asyncio.shield(self._writing)

    def register_observer(self, observer: Observer) -> None:
        """Call `observer`, plain or async, with each commit in order.

        It runs in a task of its own: it cannot hold up the writer, and its errors are logged.
        """
        self._observers.append(ObserverQueue(observer))

    def notify_observers(self) -> None:
        """Wake the observers for a change that needed no commit, such as a worker's leaving."""
        self._publish_commit(Commit())

    def note_foreign_commit(self) -> None:
        """Tell the observers that another server has committed something."""
        self._publish_commit(Commit(missed=True))

    @contextlib.asynccontextmanager
    async def changing_role(self, *, writes: bool) -> AsyncIterator[None]:
        """Forget all that was known, since another server has written, or is about to."""
        await self.writer.drained()
        async with self.writer.lock:
            self._state.forget_term()
            await self.writer.restore(writes=writes)
            self.writer.last_error = None
            yield
        self.note_foreign_commit()

    def apply(self, mutation: Mutation[T]) -> Awaitable[T]:
        """Queue a mutation, or raise `Unavailable` if the queue is full."""
        return self.writer.enqueue(mutation)

    async def create(self, submission: ValidatedSubmission) -> Accepted:
        return (await self.apply(CreateTasks([submission])))[0]

    async def create_many(self, submissions: Sequence[ValidatedSubmission]) -> list[Accepted]:
        return await self.apply(CreateTasks(submissions, in_batch=True))

    async def update(self, task_id: str, change: OptionChange) -> None:
        await self.apply(UpdateTask(task_id, change))

    async def transition(self, request: Transitions) -> Answers:
        return await self.apply(ApplyTransitions(request))

    async def cancel(self, task_id: str, expected_version: int | None = None) -> None:
        await self.apply(CancelTask(task_id, expected_version))

    async def delete(
        self, task_id: str, expected_version: int | None = None, timeout: float = 0
    ) -> None:
        """A cancelled task's run has `timeout` seconds to stop."""
        deadline = time.monotonic() + timeout
        while time.monotonic() < deadline:
            leased = self._state.leases.get(task_id)
            if leased is None or leased.status != "cancelled":
                break
            await asyncio.sleep(0.02)
        await self.apply(DeleteTask(task_id, expected_version))

    async def announce(self, worker_id: str, announcement: Announcement) -> HeartbeatResponse:
        await self.apply(workers.Announce(worker_id, announcement))
        return self.heartbeat(worker_id, Heartbeat())

    def heartbeat(self, worker_id: str, beat: Heartbeat) -> HeartbeatResponse:
        # A former writer would call the leases that its successor granted revoked.
        if not self.is_writer and self.settings.uses_workers:
            raise not_the_writer()
        worker = self._state.fleet.workers.get(worker_id)
        if worker is not None and worker.accepting != beat.accepting:
            self.notify_observers()
        return heartbeats.handle_heartbeat(self._state, worker_id, beat)

    def set_rules(self, rules: RoutingRules) -> None:
        self._state.set_rules(rules)
        self.notify_observers()

    def _publish_commit(self, commit: Commit) -> None:
        for observer_queue in self._observers:
            observer_queue.post(commit)
