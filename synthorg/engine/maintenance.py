"""The one runner of maintenance passes: it owns their timing and their errors."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from synthorg.engine.batch import Mutation
from synthorg.engine.mutations.dependencies import SettleDependencies
from synthorg.engine.mutations.maintenance_jobs import PlaceHandled, Prune, ReleaseDue
from synthorg.engine.mutations.schedule_sync import ApplyDeclared, Deploys
from synthorg.engine.mutations.schedules import FireSchedules
from synthorg.engine.mutations.workers import ExpireLeases
from synthorg.engine.state import Pass
from synthorg.errors import Unavailable
from synthorg.logs import get_logger
from synthorg.runtime.wakeup import Alarm

if TYPE_CHECKING:
    from synthorg.engine.engine import TaskEngine

log = get_logger(__name__)

_AFTER_A_FAILURE = 1.0


class Maintenance:
    def __init__(self, engine: "TaskEngine") -> None:
        self._engine = engine
        self._memory = engine.memory
        self._deploys = Deploys(engine.memory)
        self._tick = min(0.25, engine.memory.settings.queue.ack_wait_seconds / 8)
        self._alarm = Alarm()
        self._planned = math.inf
        self._passes: dict[Pass, Mutation[int]] = {
            "handlers": PlaceHandled(),
            "dependencies": SettleDependencies(),
            "time": ReleaseDue(),
            "schedules": FireSchedules(),
            "prune": Prune(),
        }

    async def run(self, can_hear: Callable[[], bool]) -> None:
        """Run until cancelled. `can_hear` says whether heartbeats could reach us just now."""
        async with asyncio.TaskGroup() as group:
            group.create_task(self._run_passes())
            last = time.monotonic()
            while True:
                await asyncio.sleep(self._tick)
                elapsed, last = time.monotonic() - last, time.monotonic()
                if can_hear():
                    # A tick that came late means that this process was frozen or stalled, and
                    # that the heartbeats of that time may still be unread.
                    await self.check_workers(min(elapsed, 2 * self._tick))

    async def run_due(self) -> bool:
        """Run each pass that is due, once. Say whether any was."""
        now, ran = self._memory.clock(), False
        for name, mutation in self._passes.items():
            if self._memory.due[name] <= now:
                self._memory.due[name], ran = math.inf, True
                if await self._apply(mutation) is None:
                    self._memory.wake(name, now + _AFTER_A_FAILURE)
        return ran

    async def check_workers(self, heard_for: float) -> None:
        """Move the leases' clock on, and act on what has run out."""
        memory = self._memory
        memory.heard += heard_for
        for member in list(memory.fleet.members.values()):
            if memory.heard - member.heard_at >= memory.leases.seconds:
                log.warning("a worker has gone silent", worker=member.id)
                memory.fleet.forget(member.id)
                self._engine.stir()
        if expired := memory.leases.expired(memory.heard):
            await self._apply(ExpireLeases(expired))
        for member in self._deploys.to_apply():
            await self._apply(ApplyDeclared(member))

    def on_commit(self, _commit: object) -> None:
        if min(self._memory.due.values()) < self._planned:
            self._alarm.ring()

    async def _run_passes(self) -> None:
        # An earlier run may have been cancelled in the middle of any of them.
        for name in self._passes:
            self._memory.wake(name)
        while True:
            while await self.run_due():
                pass
            self._planned = min(self._memory.due.values())
            # At most a second at a time, in case the clock is set or the machine sleeps.
            await self._alarm.wait(min(1.0, self._planned - self._memory.clock()))

    async def _apply(self, mutation: Mutation[int]) -> int | None:
        try:
            return await self._engine.apply(mutation)
        except Unavailable:
            return None
        except Exception:
            log.exception("a maintenance pass failed", name=type(mutation).__name__)
            return None
