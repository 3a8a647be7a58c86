"""Publishes ready messages for free slots, and sends again what the broker lost."""

import asyncio
import time
from collections.abc import Sequence
from typing import Protocol

from synthorg.dispatch.pacing import GATHER_SECONDS
from synthorg.dispatch.window import DispatchedTask
from synthorg.engine.engine import TaskEngine
from synthorg.engine.observers import Commit
from synthorg.runtime.wakeup import Wakeup
from synthorg.tasks.names import Lane

_MAX_CLAIM_TIMEOUT = 3.0


class ReadyQueue(Protocol):
    """Where ready messages go. It may lose or repeat them."""

    async def open_lane(self, lane: Lane) -> None: ...

    async def request_heartbeats(self) -> None:
        """Have the workers ask which lanes to pull from, and which runs to stop."""

    async def publish(self, offers: Sequence[DispatchedTask]) -> None: ...


class Dispatcher:
    """An observer of the engine. A commit only wakes it: what to send is read from the engine's
    memory, so it does not matter if it misses some."""

    def __init__(self, engine: TaskEngine, queue: ReadyQueue) -> None:
        self._ready = engine.ready
        self._queue = queue
        self._wakeup = Wakeup()
        self._claim_timeout = min(_MAX_CLAIM_TIMEOUT, engine.settings.queue.ack_wait_seconds)
        self._heartbeats_wanted = False
        self._pacing = engine.ready.pacing
        engine.register_observer(self._on_commit)

    def reset(self) -> None:
        """Disown every message and consumer, since the queue may have lost them."""
        self._ready.withdraw_all()
        self._ready.mark_all_closed()

    async def run(self) -> None:
        """Run until cancelled, or until the queue or the store fails."""
        reconcile_at = 0.0
        while True:
            if time.monotonic() >= reconcile_at:
                await self.reconcile()
                reconcile_at = time.monotonic() + self._claim_timeout / 4
            await self._gather()
            again_in = await self.dispatch()
            await self._wakeup.wait(min(again_in, reconcile_at - time.monotonic()))

    async def dispatch(self) -> float:
        """Publish all that has room. Return the seconds until a rate limit has more."""
        while True:
            selection = self._ready.select()
            await self._open_lanes()
            if selection.offers:
                self._pacing.note_sent(time.monotonic())
                await self._queue.publish(selection.offers)
            if self._heartbeats_wanted:
                self._heartbeats_wanted = False
                await self._queue.request_heartbeats()
            if not selection.to_read:
                return selection.again_in
            await self._ready.read_ahead(selection.to_read)

    async def reconcile(self) -> int:
        """Take back the messages that nobody claimed although slots were free, and count them."""
        late = self._ready.withdraw_overdue(self._claim_timeout)
        for lane in {offer.lane for offer in late}:
            await self._queue.open_lane(lane)
            self._heartbeats_wanted = True
        return len(late)

    async def _gather(self) -> None:
        """It has a deadline, since one group's takes must not put off another's messages."""
        deadline = time.monotonic() + GATHER_SECONDS
        while (pause := min(self._pacing.pause(now := time.monotonic()), deadline - now)) > 0:
            await asyncio.sleep(max(pause, 0.001))

    def _on_commit(self, commit: Commit) -> None:
        kinds = {event.type: event.tasks[-1] for event in commit.events}
        if "completed" in kinds:
            self._pacing.note_completion(kinds["completed"].seq)
        if "submitted" in kinds:
            self._pacing.note_submission(kinds["submitted"].seq, time.monotonic())
        if "cancelled" in kinds and any(
            new and new.status == "cancelled" and new.lease for _, new in commit.changes
        ):
            # Its worker would otherwise hear only at its next heartbeat.
            self._heartbeats_wanted = True
        self._wakeup.set()

    async def _open_lanes(self) -> None:
        if (lanes := self._ready.take_lane_changes()) is not None:
            self._heartbeats_wanted = True
            for lane in lanes:
                await self._queue.open_lane(lane)
                self._ready.mark_open(lane)
