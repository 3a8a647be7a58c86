"""A worker inside the engine's own process, for single-process mode and the test harness."""

import asyncio
import math
import os
import socket
import time
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from msgspec import Raw
from msgspec.structs import replace
from tenacity import AsyncRetrying, retry_if_exception_type, wait_fixed

from synthorg.engine.engine import TaskEngine
from synthorg.engine.mutations.steps import StoreStep
from synthorg.engine.mutations.workers import Depart
from synthorg.errors import Unavailable
from synthorg.execution.definitions import AppDefinition
from synthorg.execution.executor import Executor, Isolate, Run
from synthorg.execution.outcomes import Failed, HandedBack, Outcome
from synthorg.execution.registration import build_announcement, new_worker_id
from synthorg.execution.runner import Runner
from synthorg.execution.runner_hooks import RunnerHooks
from synthorg.execution.stuck_runs import StuckRule
from synthorg.logs import get_logger
from synthorg.queue.dispatcher import Dispatcher
from synthorg.queue.in_process import InProcessQueue
from synthorg.runtime.wakeup import Wakeup
from synthorg.tasks import lifecycle
from synthorg.tasks.protocol import (
    Answer,
    Answers,
    Departure,
    Heartbeat,
    Ready,
    Step,
    Transitions,
)
from synthorg.tasks.views import ErrorInfo, Page

log = get_logger("synthorg.worker")

T = TypeVar("T")


class _DirectClient:
    def __init__(self, engine: TaskEngine) -> None:
        self._engine = engine

    async def transition(self, request: Transitions) -> Answers:
        return await self._engine.transition(request)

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


def _retrying() -> AsyncRetrying:
    return AsyncRetrying(retry=retry_if_exception_type(Unavailable), wait=wait_fixed(1))


class LocalWorker(RunnerHooks):
    """The one worker, with its dispatcher. `run` does everything; a test that steps
    through time calls `announce` and `dispatcher.dispatch`, and runs only `runner`."""

    #: Whether it fills its slots by takes, and not only by messages.
    takes = True

    def __init__(
        self,
        engine: TaskEngine,
        app: AppDefinition,
        name: str,
        slots: int,
        isolate: Isolate | None = None,
    ) -> None:
        self._engine = engine
        self._announcement = build_announcement(app, name, slots)
        self._announcement.takes = self.takes
        self.queue = InProcessQueue(self.changed)
        self._stuck_rule = StuckRule(engine.settings.worker.grace_seconds)
        self._accepting = True
        self._wakeup = Wakeup()
        self._stops = Wakeup()
        #: The tasks whose given-up runs still go on, each with any message that waits for that.
        self._abandoned: dict[str, Ready | None] = {}
        self.worker_id = new_worker_id(socket.gethostname(), os.getpid())
        self.executor = Executor(app, isolate)
        self.dispatcher = Dispatcher(engine, self.queue)
        self.runner = Runner(
            self.worker_id,
            slots,
            self.executor,
            _DirectClient(engine),
            self,
            log_completions=engine.settings.log.completions,
        )
        engine.register_observer(lambda _commit: self.send_heartbeat())

    def can_receive_heartbeats(self) -> bool:
        # Its runs end with the engine's process, so their leases are renewed as they are checked.
        self.send_heartbeat()
        return True

    async def announce(self) -> None:
        response = await self._engine.announce(self.worker_id, self._announcement)
        self.runner.takes = response.takes
        self.runner.forget_offered_slots()

    async def end_former_leases(self) -> None:
        """Call this at the start, where no other process can be running this store's tasks."""
        ended = Departure(crashed=True, detail="ended with the server")
        for worker_id in {task.worker_id for task in self._engine.overview.leased_tasks()}:
            await self._engine.apply(Depart(worker_id or "", ended))

    async def run(self) -> None:
        """Run until cancelled, after `announce`."""
        async with asyncio.TaskGroup() as group:
            group.create_task(self.runner.run())
            group.create_task(self._watch_stops())
            await _retrying()(self.dispatcher.run)

    async def finish(self, grace: float) -> None:
        """Start no more runs, and hand back those that are not over after `grace` seconds."""
        self._accepting = False
        self.send_heartbeat()
        await self._wait_idle(grace)
        self.runner.stop_all()
        await self._wait_idle(1)
        await self._engine.apply(Depart(self.worker_id, Departure()))

    def send_heartbeat(self) -> None:
        listed = [(held.task_id, lease) for lease, held in self.runner.leases.items()]
        sent_at = time.monotonic()
        response = self._engine.heartbeat(self.worker_id, Heartbeat(listed, self._accepting))
        self.runner.apply_heartbeat(response.cancelled, response.revoked, sent_at)

    def changed(self) -> None:
        while self.queue and self._may_take():
            ready = self.queue.take()
            if ready.task_id in self._abandoned:
                self._abandoned[ready.task_id] = ready
            else:
                self.runner.offer(ready, ready)
        if self.runner.stopping:
            self._stops.set()
        self._wakeup.set()

    def tasks_left(self) -> float:
        return math.inf if self._accepting else 0

    def _may_take(self) -> bool:
        return self.runner.room > 0

    def acknowledge(self, message: Any, answer: Answer) -> None:
        if answer.message == "nak":
            # Disowned, so that the dispatcher sends another when the engine's clock says so.
            self._engine.ready.withdraw(message.task_id, message.generation)
            self._engine.notify_observers()

    async def _watch_stops(self) -> None:
        """Give up the runs that will not stop, since there is no process to replace."""
        while True:
            wait = math.inf
            for lease, stopped_at in list(self.runner.stopping.items()):
                run = held.run if (held := self.runner.leases.get(lease)) else None
                if run is None or run.stop_reason == "shutdown":
                    continue
                is_costly = self._is_costly_to_abandon(run)
                give_up_at = self._stuck_rule.give_up_at(stopped_at, is_costly=is_costly)
                if (left := give_up_at - time.monotonic()) > 0:
                    wait = min(wait, left)
                else:
                    await self._announce_takes(takes=False)
                    if lease in self.runner.stopping:
                        self._abandon(run)
            if not self._abandoned:
                await self._announce_takes(takes=self.takes)
            await self._stops.wait(wait)

    async def _announce_takes(self, *, takes: bool) -> None:
        """A take could bring a task whose given-up run still goes on. A message can be held."""
        if self._announcement.takes != takes:
            self._announcement = replace(self._announcement, takes=takes)
            await _retrying()(self.announce)

    def _is_costly_to_abandon(self, run: Run) -> bool:
        """Whether its lease holds back a retry, or another task under a limit."""
        overview = self._engine.overview
        task = next((each for each in overview.leased_tasks() if each.id == run.id), None)
        return task is not None and (
            task.concurrency_key is not None
            or (run.stop_reason == "timeout" and lifecycle.has_attempts_left(task))
            or overview.is_limited(task.lane)
        )

    def _abandon(self, run: Run) -> None:
        advice = 'only a handler with isolation="process" or "pool" can be killed'
        log.warning(
            f"{run.assignment.name} will not stop and is left behind; {advice}", task_id=run.id
        )
        outcome: Outcome = HandedBack()
        if run.stop_reason == "timeout":
            message = (
                f"the run passed its timeout of {run.assignment.timeout or 0:g} s and would not "
                f"stop, so a retry would overlap it; {advice}"
            )
            outcome = Failed(ErrorInfo("TimeoutError", message), "timeout", permanent=True)
        self._abandoned[run.id] = None
        if (task := self.runner.abandon(run, outcome)) is not None:
            task.add_done_callback(lambda _task: self._on_abandoned_ended(run.id))

    def _on_abandoned_ended(self, task_id: str) -> None:
        if (ready := self._abandoned.pop(task_id, None)) is not None:
            self.queue.put([ready])
        self._stops.set()

    async def _wait_idle(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while self.runner.leases and (left := deadline - time.monotonic()) > 0:
            await self._wakeup.wait(left)
