"""Keeps each lane's window full, and sends again what the broker lost."""

import asyncio
import math
import time
from collections.abc import Sequence
from typing import Protocol

from synthorg.dispatch.fleet import Member
from synthorg.dispatch.pacing import Pacing
from synthorg.dispatch.window import Offer
from synthorg.engine.engine import TaskEngine
from synthorg.engine.observers import Commit
from synthorg.runtime.wakeup import Alarm
from synthorg.tasks.names import DEFAULT_QUEUE, DEFAULT_TIER, Lane

_LONGEST_PATIENCE = 3.0
_IDLE_LANE_SECONDS = 600


class ReadyQueue(Protocol):
    """Where ready messages go. It may lose or repeat them."""

    async def open_lane(self, lane: Lane) -> None: ...

    async def call_roll(self) -> None:
        """Have the workers ask which lanes to pull from, and which runs to stop."""

    async def publish(self, offers: Sequence[Offer]) -> None: ...


class Dispatcher:
    """An observer of the engine. A commit only wakes it: what to send is read from the engine's
    memory, so it does not matter if it misses some."""

    def __init__(self, engine: TaskEngine, queue: ReadyQueue) -> None:
        self._engine = engine
        self._memory = engine.memory
        self._queue = queue
        self._alarm = Alarm()
        self._patience = min(_LONGEST_PATIENCE, engine.memory.settings.queue.ack_wait_seconds)
        self._greeted: set[Member] = set()
        self._used_at: dict[Lane, float] = {}
        self._roll_call_owed = False
        self._pacing = Pacing()
        engine.register_observer(self._on_commit)

    def start_afresh(self) -> None:
        """Disown every message and consumer, since the queue may have lost them."""
        self._memory.window.withdraw_all()
        self._memory.fleet.open_lanes.clear()
        self._greeted = set()
        self._roll_call_owed = True

    async def run(self) -> None:
        """Run until cancelled, or until the queue or the store fails."""
        reconcile_at = 0.0
        while True:
            if time.monotonic() >= reconcile_at:
                await self.reconcile()
                reconcile_at = time.monotonic() + self._patience / 4
            if pause := self._pacing.pause(time.monotonic()):
                await asyncio.sleep(pause)
            again_in = await self.dispatch()
            await self._alarm.wait(min(again_in, reconcile_at - time.monotonic()))

    async def dispatch(self) -> float:
        """Publish all that has room. Return the seconds until a rate limit has more."""
        memory = self._memory
        await self._greet_new_workers()
        while True:
            selection = memory.selector.select(memory.clock())
            if selection.offers:
                for lane, name in {(each.key.lane, each.key.name) for each in selection.offers}:
                    await self._open(lane, name)
                self._pacing.note_publish(time.monotonic())
                await self._queue.publish(selection.offers)
            if self._roll_call_owed:
                self._roll_call_owed = False
                await self._queue.call_roll()
            if not selection.to_read:
                return selection.again_in
            await self._engine.read_backlog(selection.to_read)

    async def reconcile(self) -> int:
        """Take back the messages that nobody claimed although slots were free, and count them."""
        memory = self._memory
        late = memory.selector.overdue(memory.clock(), self._patience)
        memory.window.withdraw(late)
        for lane in {offer.key.lane for offer in late}:
            await self._queue.open_lane(lane)
            self._roll_call_owed = True
        self._close_idle_lanes(time.monotonic())
        return len(late)

    def _on_commit(self, commit: Commit) -> None:
        kinds = {event.type for event in commit.events}
        if "completed" in kinds:
            self._pacing.note_completion()
        if "submitted" in kinds:
            self._pacing.note_submission(time.monotonic())
        if "cancelled" in kinds and any(
            new and new.status == "cancelled" and new.lease for _, new in commit.changes
        ):
            # Its worker would otherwise hear only at its next heartbeat.
            self._roll_call_owed = True
        self._alarm.ring()

    async def _greet_new_workers(self) -> None:
        """Open the lanes that their handlers go to by default, ahead of the first task."""
        members = set(self._memory.fleet.members.values())
        overrides = self._memory.router.rules.tier_overrides
        for member in members - self._greeted:
            for spec in member.announcement.handlers:
                tier = overrides.get(spec.name) or spec.options.tier or DEFAULT_TIER
                lane = (spec.options.queue or DEFAULT_QUEUE, tier)
                if member.serves(lane):
                    await self._open(lane, spec.name)
                    self._used_at[lane] = math.inf
        self._greeted = members

    async def _open(self, lane: Lane, name: str) -> None:
        lanes = self._memory.fleet.open_lanes
        if lane not in lanes:
            await self._queue.open_lane(lane)
        names = lanes.setdefault(lane, set())
        self._used_at[lane] = max(time.monotonic(), self._used_at.get(lane, 0))
        if name not in names:
            names.add(name)
            self._roll_call_owed = True

    def _close_idle_lanes(self, now: float) -> None:
        # Workers then stop pulling from them, and in time the broker drops their consumers.
        for lane in [lane for lane, at in self._used_at.items() if now - at > _IDLE_LANE_SECONDS]:
            if not self._memory.window.lane(lane).offered:
                del self._used_at[lane]
                self._memory.fleet.open_lanes.pop(lane, None)
