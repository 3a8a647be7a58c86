"""Which tasks get a ready message now, and which messages are given up."""

import math
from dataclasses import dataclass, field

from synthorg.dispatch.fleet import Fleet, WorkerGroup
from synthorg.dispatch.leases import Leases
from synthorg.dispatch.limits import Limiter, Limits, Load
from synthorg.dispatch.rotation import SubQueue
from synthorg.dispatch.selection import Selector
from synthorg.dispatch.window import DispatchedTask, Window

#: Enough to spread a few tasks over the processes. A woken worker takes the rest by the batch.
_MESSAGES_PER_TAKING_WORKER = 4
_SMALLEST_WINDOW = 8


@dataclass
class Selection:
    offers: list[DispatchedTask] = field(default_factory=list)
    #: Sub-queues to read from SQL before selecting again.
    to_read: list[SubQueue] = field(default_factory=list)
    #: Seconds until a bucket that is in the way has room.
    again_in: float = math.inf


class Offers:
    def __init__(
        self, selector: Selector, window: Window, fleet: Fleet, leases: Leases, limits: Limits
    ) -> None:
        self._selector = selector
        self._window = window
        self._fleet = fleet
        self._leases = leases
        self._limits = limits

    def select(self, now: float) -> Selection:
        selection, counts = Selection(), self._leases.counts
        self._selector.wake_due(now)
        rooms = {group: group.room(counts) for group in self._fleet.groups()}
        for group, room in rooms.items():
            if self._window.count_offered(group):
                self._trim(group, room, now)
        sizes = {group: _window_size(group, room) for group, room in rooms.items()}
        # Every group gets another try whenever one moves, since it may have yielded to that one.
        while sum(self._offer(each, rooms[each], sizes[each], selection, now) for each in rooms):
            pass
        selection.again_in = self._selector.take_room_at() - now
        return selection

    def load(self, limiter: Limiter) -> Load:
        scope, window = limiter.scope, self._window
        return Load(self._leases.counts.scopes[scope], window.counts[scope], window.tokens[scope])

    def overdue(self, now: float, timeout: float) -> list[DispatchedTask]:
        """Return the messages that went unclaimed for `timeout` while slots were free."""
        late = []
        for group in self._fleet.groups():
            is_busy = not group.room(self._leases.counts)
            for message in self._window.offered(group):
                if is_busy or message.claim_by == math.inf:
                    message.claim_by = now + timeout
                elif message.claim_by <= now:
                    late.append(message)
        return late

    def groups_that_could_start(self, now: float) -> list[WorkerGroup]:
        """Return the groups that have both a free slot and a task that nothing holds back."""
        return [
            group
            for group in self._fleet.groups()
            if group.room(self._leases.counts)
            and (self._window.count_offered(group) or self._selector.next(group, self.load, now))
        ]

    def _offer(
        self, group: WorkerGroup, room: int, size: int, selection: Selection, now: float
    ) -> bool:
        """Give the group one more message, if it has room for one."""
        offered = self._window.count_offered(group)
        if offered >= size:
            return False
        # A message that no slot is free for must not hold a place under a limit.
        sub_queue = self._selector.next(group, self.load, now, limited=offered < room)
        if sub_queue is None:
            return False
        if not sub_queue.tasks:
            if sub_queue not in selection.to_read:
                selection.to_read.append(sub_queue)
            return False
        (task,) = self._selector.take(group, sub_queue)
        lane = self._fleet.lane_for(group, task.lane)
        selection.offers.append(self._window.offer(task, group, lane))
        return True

    def _trim(self, group: WorkerGroup, room: int, now: float) -> None:
        """Withdraw the messages that would start a task out of turn, or hold one back."""
        window, is_paused = self._window, self._limits.is_paused
        window.withdraw([each for each in window.offered(group) if is_paused(each.task.queue)])
        offered = window.offered(group)
        without_slot = offered[room:]
        if group.takes or not group.slots:
            window.withdraw(without_slot)
            return
        window.withdraw(each for each in without_slot if self._selector.limiters(each.task.lane))
        if len(offered) < room:
            return
        if following := self._selector.next(group, self.load, now, limited=room > 0):
            # Messages are claimed in order, so those of a lower priority must make way.
            offered = window.offered(group)
            lower = [each for each in offered if each.task.priority < following.priority]
            if len(lower) < len(offered):
                lower = [each for each in lower if each.task.lane == following.lane]
            window.withdraw(lower)


def _window_size(group: WorkerGroup, room: int) -> int:
    """A worker that claims one task a message needs the next ones to be there already."""
    if group.takes:
        return min(room, _MESSAGES_PER_TAKING_WORKER * len(group.workers))
    return max(_SMALLEST_WINDOW, 2 * group.slots) if group.slots else 0
