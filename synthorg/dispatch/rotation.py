"""The order in which one group of workers takes ready tasks.

Priority comes first. Then lanes take turns, then a lane's tenants, and a tenant's oldest task goes.
A rotation holds only what its workers can run, so that no step passes over idle or blocked work.
"""

from collections import OrderedDict
from collections.abc import Container, Iterator
from itertools import chain, takewhile
from operator import attrgetter

from synthorg.tasks.names import Lane
from synthorg.tasks.record import TaskRecord
from synthorg.tasks.submission import PRIORITIES

#: After this many, a tenant with a backlog gets a turn, so a stream of new ones starves nobody.
_NEW_TENANTS_IN_A_ROW = 8
#: After this many, a lane of lower priority gets a turn, so that no queue starves another.
_HIGHER_LANES_IN_A_ROW = 15

#: Queue, tier, priority, tenant, handler, and the versions of it that the arguments do not fit.
SubQueueKey = tuple[str, str, int, str, str, str]
KEY_COLUMNS = ("queue", "tier", "priority", "tenant", "name", "unfit")
key_of: "attrgetter[SubQueueKey]" = attrgetter(*KEY_COLUMNS)


class SubQueue:
    """Ready tasks that differ only in age.

    Each of them with `seq <= known_to` is in `tasks`, or has been handed out.
    """

    __slots__ = ("key", "known_to", "lane", "name", "priority", "rotations", "tasks", "tenant")

    def __init__(self, key: SubQueueKey, known_to: float) -> None:
        self.key = key
        self.lane: Lane = key[:2]
        self.priority, self.tenant, self.name = key[2:5]
        self.known_to = known_to
        self.tasks: list[TaskRecord] = []
        self.rotations: list[Rotation] = []

    @property
    def oldest(self) -> int:
        """The first task's `seq`, or 0 if that must still be read."""
        return self.tasks[0].seq if self.tasks else 0


_oldest: "attrgetter[int]" = attrgetter("oldest")


class TenantRoundRobin:
    """The tenants of one lane and priority. A new tenant need not wait a whole round.

    A tenant that has run dry keeps its place until its turn comes, so that one which submits a
    task at a time is not new for ever.
    """

    __slots__ = ("_new", "_served", "_streak", "size")

    def __init__(self) -> None:
        self._new: OrderedDict[str, list[SubQueue]] = OrderedDict()
        self._served: OrderedDict[str, list[SubQueue]] = OrderedDict()
        self._streak = 0
        #: How many sub-queues it has.
        self.size = 0

    def __len__(self) -> int:
        return len(self._new) + len(self._served)

    def first(self) -> SubQueue:
        orders = (self._new.values(), self._served.values())
        tenants = chain(*(orders if self._streak < _NEW_TENANTS_IN_A_ROW else reversed(orders)))
        sub_queues: list[SubQueue] = next(filter(None, tenants))
        return sub_queues[0] if len(sub_queues) == 1 else min(sub_queues, key=_oldest)

    def join(self, sub_queue: SubQueue, *, is_new: bool) -> None:
        tenant = sub_queue.tenant
        is_new = tenant in self._new or (is_new and tenant not in self._served)
        (self._new if is_new else self._served).setdefault(tenant, []).append(sub_queue)
        self.size += 1

    def leave(self, sub_queue: SubQueue) -> None:
        tenant = sub_queue.tenant
        order = self._new if tenant in self._new else self._served
        order[tenant].remove(sub_queue)
        self.size -= 1
        if order is self._new and not order[tenant]:
            del order[tenant]

    def served(self, tenant: str) -> None:
        if tenant in self._new and self._streak < _NEW_TENANTS_IN_A_ROW:
            self._streak += 1
        else:
            self._streak = 0
            if len(self._served) == 1 and tenant in self._served:
                return
            passed = takewhile(lambda item: item[0] != tenant, self._served.items())
            for empty in [name for name, sub_queues in passed if not sub_queues]:
                del self._served[empty]
        if tenant in self._new:
            self._served[tenant] = self._new.pop(tenant)
        self._served.move_to_end(tenant)


class LaneQueue:
    """One lane's sub-queues. `level` is where it stands in its rotation, or None while parked."""

    __slots__ = ("by_priority", "lane", "level")

    def __init__(self, lane: Lane) -> None:
        self.lane = lane
        self.by_priority: dict[int, TenantRoundRobin] = {}
        self.level: int | None = None

    def first(self) -> SubQueue:
        return self.by_priority[max(self.by_priority)].first()


class Rotation:
    def __init__(self) -> None:
        #: For each priority, the lanes that have nothing higher: by tier, and then by queue.
        self._levels: list[OrderedDict[str, OrderedDict[str, LaneQueue]]] = [
            OrderedDict() for _ in PRIORITIES
        ]
        self._lanes: dict[str, dict[str, LaneQueue]] = {}
        self._passed_over = [0] * len(PRIORITIES)
        #: How many sub-queues are in lanes that are not parked.
        self.size = 0

    def lanes(self, skipped_tiers: Container[str] = ()) -> Iterator[LaneQueue]:
        """Yield the lanes in the order of their turns. `skipped_tiers` may grow meanwhile."""
        order = range(len(PRIORITIES) - 1, -1, -1)
        overdue = [n for n in order if self._passed_over[n] >= _HIGHER_LANES_IN_A_ROW]
        for level in chain(overdue, order):
            for tier, queues in self._levels[level].items():
                for lane_queue in queues.values():
                    if tier in skipped_tiers:
                        break
                    yield lane_queue

    def lanes_in_tier(self, tier: str) -> Iterator[LaneQueue]:
        for level in reversed(self._levels):
            yield from level.get(tier, {}).values()

    def lanes_in_queue(self, queue: str) -> list[LaneQueue]:
        return list(self._lanes.get(queue, {}).values())

    def join(self, sub_queue: SubQueue, *, is_new: bool) -> None:
        queue, tier = sub_queue.lane
        tiers = self._lanes.setdefault(queue, {})
        if (lane_queue := tiers.get(tier)) is None:
            lane_queue = tiers[tier] = LaneQueue(sub_queue.lane)
            self._enter(lane_queue, sub_queue.priority)
        if (tenants := lane_queue.by_priority.get(sub_queue.priority)) is None:
            tenants = lane_queue.by_priority[sub_queue.priority] = TenantRoundRobin()
        tenants.join(sub_queue, is_new=is_new)
        sub_queue.rotations.append(self)
        if lane_queue.level is not None:
            self.size += 1
            if sub_queue.priority > lane_queue.level:
                self._exit(lane_queue)
                self._enter(lane_queue, sub_queue.priority)

    def leave(self, sub_queue: SubQueue) -> None:
        queue, tier = sub_queue.lane
        lane_queue = self._lanes[queue][tier]
        by_priority, level = lane_queue.by_priority, lane_queue.level
        by_priority[sub_queue.priority].leave(sub_queue)
        self.size -= level is not None
        if by_priority[sub_queue.priority].size:
            return
        del by_priority[sub_queue.priority]
        if level == sub_queue.priority:
            self._exit(lane_queue)
            if by_priority:
                self._enter(lane_queue, max(by_priority))
        if not by_priority:
            del self._lanes[queue][tier]
            if not self._lanes[queue]:
                del self._lanes[queue]

    def served(self, sub_queue: SubQueue) -> None:
        """Send its tenant, its queue and its tier to the back."""
        (queue, tier), level = sub_queue.lane, sub_queue.priority
        tiers = self._levels[level]
        tiers[tier][queue].by_priority[level].served(sub_queue.tenant)
        tiers[tier].move_to_end(queue)
        tiers.move_to_end(tier)
        passed_over = self._passed_over
        passed_over[level] = 0
        for lower in range(level):
            passed_over[lower] = passed_over[lower] + 1 if self._levels[lower] else 0

    def park(self, lane_queue: LaneQueue) -> None:
        """Take a lane out of the order, until `unpark`."""
        if lane_queue.level is not None:
            self._exit(lane_queue)
            self.size -= sum(each.size for each in lane_queue.by_priority.values())

    def unpark(self, queue: str) -> None:
        for lane_queue in self.lanes_in_queue(queue):
            if lane_queue.level is None:
                self._enter(lane_queue, max(lane_queue.by_priority))
                self.size += sum(each.size for each in lane_queue.by_priority.values())

    def _enter(self, lane_queue: LaneQueue, level: int) -> None:
        queue, tier = lane_queue.lane
        if (queues := self._levels[level].get(tier)) is None:
            queues = self._levels[level][tier] = OrderedDict()
        queues[queue], lane_queue.level = lane_queue, level

    def _exit(self, lane_queue: LaneQueue) -> None:
        assert lane_queue.level is not None
        (queue, tier), tiers = lane_queue.lane, self._levels[lane_queue.level]
        del tiers[tier][queue]
        if not tiers[tier]:
            del tiers[tier]
        lane_queue.level = None
