"""The queue without a broker: the engine's own process runs the handlers."""

import asyncio
import os
import socket
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

from msgspec import Raw
from tenacity import AsyncRetrying, retry_if_exception_type, wait_fixed

from synthorg.engine.engine import TaskEngine
from synthorg.engine.transitions import StoreStep
from synthorg.engine.workers import Depart
from synthorg.errors import Unavailable
from synthorg.execution.announcing import announcement, new_worker_id
from synthorg.execution.executor import Executor, Isolate
from synthorg.execution.runner import Host, Runner
from synthorg.queue.dispatcher import Dispatcher
from synthorg.routing.window import Offer
from synthorg.tasks.names import Lane
from synthorg.tasks.protocol import Answer, Departure, Heartbeat, Ready, Report, Step, Transition
from synthorg.tasks.views import Page
from synthorg.waking import Alarm

if TYPE_CHECKING:
    from synthorg.execution.app import App

T = TypeVar("T")


class _DirectLine:
    def __init__(self, engine: TaskEngine) -> None:
        self._engine = engine

    async def transition(
        self, transitions: Sequence[Transition], reports: Sequence[Report]
    ) -> list[Answer]:
        return await self._engine.transition(transitions, reports)

    async def store_step(self, task_id: str, step: Step) -> None:
        await self._engine.apply(StoreStep(task_id, step))

    async def steps(self, task_id: str) -> dict[str, Raw]:
        return {step.name: step.result for step in await _all(self._engine.reads.steps, task_id)}

    async def dependency_results(self, task_id: str) -> list[Raw]:
        results = await _all(self._engine.reads.dependency_results, task_id)
        return [result or Raw(b"null") for result in results]


async def _all(read: Callable[[str, int | None], Awaitable[Page[T]]], task_id: str) -> list[T]:
    items = (page := await read(task_id, None)).items
    while page.next_cursor is not None:
        items += (page := await read(task_id, int(page.next_cursor))).items
    return items


class LocalQueue(Host):
    """The dispatcher's queue and its one worker. `run` does everything; a test that steps
    through time calls `announce` and `dispatcher.dispatch`, and runs only `runner`."""

    trouble: str | None = None

    def __init__(
        self, engine: TaskEngine, app: "App", name: str, slots: int, isolate: Isolate | None = None
    ) -> None:
        self._engine = engine
        self._announcement = announcement(app, name, slots)
        self._messages: deque[Ready] = deque()
        self._leases: dict[str, str] = {}
        self._accepting = True
        self._alarm = Alarm()
        self.worker_id = new_worker_id(socket.gethostname(), os.getpid())
        self.executor = Executor(app, isolate)
        self.dispatcher = Dispatcher(engine, self)
        self.runner = Runner(
            self.worker_id,
            slots,
            self.executor,
            _DirectLine(engine),
            self,
            log_completions=engine.memory.settings.log.completions,
        )
        engine.register_observer(lambda _commit: self.beat())

    def can_hear(self) -> bool:
        # Its runs end with the engine's process, so their leases are renewed as they are checked.
        self.beat()
        return True

    async def announce(self) -> None:
        await self._engine.announce(self.worker_id, self._announcement)

    async def run(self) -> None:
        """Run until cancelled, after `announce`."""
        async with asyncio.TaskGroup() as group:
            group.create_task(self.runner.run())
            retrying = AsyncRetrying(retry=retry_if_exception_type(Unavailable), wait=wait_fixed(1))
            await retrying(self.dispatcher.run)

    async def finish(self, grace: float) -> None:
        """Start no more runs, and hand back those that are not over after `grace` seconds."""
        self._accepting = False
        self.beat()
        await self._wait_idle(grace)
        self.runner.stop_all()
        await self._wait_idle(1)
        await self._engine.apply(Depart(self.worker_id, Departure()))

    def beat(self) -> None:
        listed = [(task_id, lease) for lease, task_id in self._leases.items()]
        asked_at = time.monotonic()
        standing = self._engine.heartbeat(self.worker_id, Heartbeat(listed, self._accepting))
        self.runner.hear(standing.cancelled, standing.revoked, asked_at)

    async def open_lane(self, lane: Lane) -> None:
        """All lanes share the one line of messages."""

    async def call_roll(self) -> None:
        """Its one worker takes from every lane."""

    async def publish(self, offers: Sequence[Offer]) -> None:
        self._messages.extend(Ready(each.entry.id, each.generation) for each in offers)
        self.changed()

    def changed(self) -> None:
        while self._messages and self._accepting and self.runner.free:
            ready = self._messages.popleft()
            self.runner.offer(ready, ready)
        self._alarm.ring()

    def settle(self, message: Any, answer: Answer) -> None:
        if answer.message == "nak":
            # Disowned, so that the dispatcher sends another when the engine's clock says so.
            self._engine.memory.window.message_gone(message.task_id, message.generation)
            self._engine.stir()

    def holding(self, named: list[tuple[str, str]], ended: list[str]) -> None:
        self._leases.update((lease, task_id) for task_id, lease in named)
        for lease in ended:
            del self._leases[lease]

    async def _wait_idle(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self.runner.holdings and (left := deadline - time.monotonic()) > 0:
            await self._alarm.wait(left)
