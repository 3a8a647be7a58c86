"""An engine in memory that runs tasks only when told to, one at a time, on a clock of its own."""

import asyncio
import contextlib
import math
from collections.abc import Iterator

from synthorg.app.app import App
from synthorg.config import Settings
from synthorg.dispatch.limits import LEAD_SECONDS
from synthorg.engine.engine import TaskEngine
from synthorg.errors import Retry
from synthorg.execution.executor import Run
from synthorg.execution.outcomes import Failed, Outcome
from synthorg.runtime.wakeup import cancel_and_wait
from synthorg.single_process.worker import LocalWorker
from synthorg.store.listing import TaskFilter
from synthorg.store.sqlite import SqliteDatabase
from synthorg.tasks.record import FINAL
from synthorg.tasks.views import Task

#: Only handlers that wait for other tasks' results take more than one.
_SLOTS = 64
_A_MOMENT = 0.001


class _SteppedWorker(LocalWorker):
    takes = False

    def __init__(self, engine: TaskEngine, app: App) -> None:
        super().__init__(engine, app, "test", _SLOTS)
        self._is_released = False
        self.errors: list[BaseException] = []
        self.has_changed = asyncio.Event()

    def release_one(self) -> None:
        self._is_released = True
        self.changed()

    def _may_take(self) -> bool:
        if not (self._is_released and super()._may_take()):
            return False
        self._is_released = False
        return True

    def changed(self) -> None:
        super().changed()
        self.has_changed.set()

    def concluded(self, run: Run, outcome: Outcome) -> None:
        if not isinstance(outcome, Failed):
            return
        error = run.exception
        if run.stop_reason == "timeout" or error is None:
            kind = TimeoutError if run.stop_reason == "timeout" else RuntimeError
            error = kind(outcome.error.message)
        if not isinstance(error, Retry) or run.assignment.attempt >= run.assignment.max_attempts:
            error.add_note(
                f"in attempt {run.assignment.attempt} of task {run.id} ({run.assignment.name})"
            )
            self.errors.append(error)


class Simulation:
    """Use it on one event loop, between `start` and `stop`."""

    def __init__(self, settings: Settings, now: float) -> None:
        self.now = now
        self.engine = TaskEngine(SqliteDatabase(None), settings, lambda: self.now)
        self._stack = contextlib.AsyncExitStack()
        self._worker_stack = contextlib.AsyncExitStack()
        self._drivers: list[object] = []

    async def start(self) -> None:
        await self._stack.enter_async_context(self.engine)
        await self._stack.enter_async_context(self._worker_stack)

    async def stop(self) -> None:
        await self._stack.aclose()

    async def serve(self, app: App) -> None:
        """Announce the app's handlers and schedules, in the place of any from before."""
        await self._worker_stack.aclose()
        worker = self._worker = _SteppedWorker(self.engine, app)
        self._worker_stack.callback(worker.executor.close)
        self._worker_stack.push_async_callback(
            cancel_and_wait, asyncio.create_task(worker.runner.run())
        )
        self._worker_stack.push_async_callback(worker.finish, 0)
        await worker.announce()
        self.engine.ready.withdraw_all()
        await self.engine.maintenance.check_workers(0)
        await self.run_maintenance()

    async def run_maintenance(self) -> None:
        while await self.engine.maintenance.run_due():
            pass

    async def advance(self, seconds: float) -> None:
        """Stop at every tick on the way, so that none counts as missed."""
        end = self.now + seconds
        await self.run_maintenance()
        while self.now < end:
            self.now = min(end, self.engine.maintenance.next_at("schedules"))
            await self.run_maintenance()

    async def drain(self) -> list[BaseException]:
        """Run all that can run now, and return what the handlers raised."""
        self._worker.errors = []
        with self._driving() as (driver, waiting):
            while await self._step(driver, waiting) is None:
                pass
        return self._worker.errors

    async def finish(self, task_id: str, wait: float) -> None:
        """Run tasks until this one is final, letting time pass for retries and rate limits."""
        with self._driving() as (driver, waiting):
            while (task := await self.engine.reads.task(task_id)).status not in FINAL:
                if (limited_for := await self._step(driver, waiting)) is None:
                    continue
                if (task := await self.engine.reads.task(task_id)).status in FINAL:
                    break
                delayed = (task.waiting_on or "").startswith("time:")
                seconds = (
                    math.inf if delayed else min(limited_for + LEAD_SECONDS, await self._backoff())
                )
                if seconds < math.inf:
                    await self.advance(seconds + _A_MOMENT)
                elif self._worker.runner.leases:
                    await self.engine.reads.task(task_id, min(wait, 0.05))
                    return
                else:
                    raise TimeoutError(
                        f"task {task_id} ({task.name}) cannot finish, as it is waiting on "
                        f"{task.waiting_on}; simulated time moves with advance()"
                    )

    async def tasks(self, filter: TaskFilter) -> list[Task]:
        """Return all that match, oldest first."""
        found = (page := await self.engine.reads.tasks(filter, 1000, None)).items
        while page.next_cursor is not None:
            page = await self.engine.reads.tasks(filter, 1000, int(page.next_cursor))
            found += page.items
        return found[::-1]

    @contextlib.contextmanager
    def _driving(self) -> Iterator[tuple[object, int]]:
        """A handler that waits for a result takes over from whoever was waiting for the handler."""
        self._drivers.append(driver := object())
        try:
            yield driver, self._worker.runner.in_hand
        finally:
            self._drivers.remove(driver)
            self._worker.has_changed.set()

    async def _step(self, driver: object, waiting: int) -> float | None:
        """Run one task. If none can run, return the seconds until a rate limit has room."""
        worker = self._worker
        await self._turn_of(driver, waiting)
        await self.run_maintenance()
        limited_for = await worker.dispatcher.dispatch()
        if not worker.queue:
            return limited_for
        worker.release_one()
        await self._turn_of(driver, waiting)
        await self.run_maintenance()
        return None

    async def _turn_of(self, driver: object, waiting: int) -> None:
        while self._drivers[-1] is not driver or self._worker.runner.in_hand > waiting:
            self._worker.has_changed.clear()
            await self._worker.has_changed.wait()

    async def _backoff(self) -> float:
        times = (task.run_at for task in await self.tasks(TaskFilter("retrying")))
        return min((at.timestamp() - self.now for at in times if at), default=math.inf)
