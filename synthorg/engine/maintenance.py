"""Runs the maintenance jobs and expires leases. It owns their timing and their errors."""

import asyncio
import math
import time
from collections.abc import Callable

from synthorg.engine.batch import Mutation
from synthorg.engine.mutations.dependencies import ResolveDependencies
from synthorg.engine.mutations.maintenance_jobs import Prune, ReleaseDue, ReleaseForHandlers
from synthorg.engine.mutations.schedule_sync import SyncSchedules
from synthorg.engine.mutations.schedules import FireSchedules
from synthorg.engine.mutations.workers import ExpireLeases
from synthorg.engine.state import EngineState
from synthorg.engine.timers import MaintenanceJob
from synthorg.engine.writer import Writer
from synthorg.errors import Unavailable
from synthorg.logs import get_logger
from synthorg.runtime.wakeup import Wakeup

log = get_logger(__name__)

_RETRY_DELAY = 1.0


class Maintenance:
    def __init__(
        self, state: EngineState, writer: Writer, on_fleet_changed: Callable[[], None]
    ) -> None:
        self._state = state
        self._writer = writer
        self._on_fleet_changed = on_fleet_changed
        self._tick = min(0.25, state.settings.queue.ack_wait_seconds / 8)
        self._wakeup = Wakeup()
        self._planned = math.inf
        self._is_stalled = False
        self._jobs: dict[MaintenanceJob, Mutation[int]] = {
            "handlers": ReleaseForHandlers(),
            "dependencies": ResolveDependencies(),
            "time": ReleaseDue(),
            "schedules": FireSchedules(),
            "prune": Prune(),
        }

    async def run(self, can_receive_heartbeats: Callable[[], bool]) -> None:
        """Run until cancelled. Leases age only while `can_receive_heartbeats` is true."""
        async with asyncio.TaskGroup() as group:
            group.create_task(self._run_jobs())
            last = time.monotonic()
            while True:
                await asyncio.sleep(self._tick)
                elapsed, last = time.monotonic() - last, time.monotonic()
                self.check_stalls(min(elapsed, 2 * self._tick))
                if can_receive_heartbeats():
                    # A tick that came late means that this process was frozen or stalled, and
                    # that the heartbeats of that time may still be unread.
                    await self.check_workers(min(elapsed, 2 * self._tick))

    async def run_due(self) -> bool:
        """Run each job that is due, once. Say whether any was."""
        now, ran = self._state.clock(), False
        for name, mutation in self._jobs.items():
            if self._state.timers.take(name, now):
                ran = True
                if await self._apply(mutation) is None:
                    self._state.timers.wake(name, now + _RETRY_DELAY)
        return ran

    async def check_workers(self, elapsed: float) -> None:
        """Move the leases' clock on, and act on what has run out."""
        state = self._state
        state.leases.advance(elapsed)
        for worker_id in state.fleet.silent_since(state.leases.time - state.leases.seconds):
            log.warning("a worker has gone silent", worker=worker_id)
            state.remove_worker(worker_id)
            self._on_fleet_changed()
        if expired := state.leases.expired():
            await self._apply(ExpireLeases(expired))
        if state.declarations.observe(state.fleet, state.leases.time, state.leases.seconds):
            await self._apply(SyncSchedules())

    def check_stalls(self, elapsed: float) -> None:
        """Say in the log when tasks stop starting although they could, and when that ends."""
        state = self._state
        state.stalls.advance(state.offers.groups_that_could_start(state.clock()), elapsed)
        stall = state.stalls.describe()
        if stall and not self._is_stalled:
            log.error(f"nothing starts: {stall}")
        elif self._is_stalled and not stall:
            log.info("tasks are starting again")
        self._is_stalled = stall is not None

    def next_at(self, job: MaintenanceJob) -> float:
        """When a job is next due, by the engine's clock."""
        return self._state.timers.next_at(job)

    def on_commit(self, _commit: object) -> None:
        if self._state.timers.next_at() < self._planned:
            self._wakeup.set()

    async def _run_jobs(self) -> None:
        # An earlier run may have been cancelled in the middle of any of them.
        for name in self._jobs:
            self._state.timers.wake(name)
        while True:
            while await self.run_due():
                pass
            self._planned = self._state.timers.next_at()
            # At most a second at a time, in case the clock is set or the machine sleeps.
            await self._wakeup.wait(min(1.0, self._planned - self._state.clock()))

    async def _apply(self, mutation: Mutation[int]) -> int | None:
        try:
            return await self._writer.enqueue(mutation)
        except Unavailable:
            return None
        except Exception:
            log.exception("a maintenance job failed", name=type(mutation).__name__)
            return None
