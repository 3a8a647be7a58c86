"""The live worker processes, in groups that can run the same tasks, and the lanes they pull."""

import hashlib
from collections import OrderedDict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import msgspec

from synthorg.dispatch.leases import RunCounts
from synthorg.dispatch.rotation import SubQueueKey
from synthorg.tasks.names import DEFAULT_QUEUE, DEFAULT_TIER, Lane
from synthorg.tasks.protocol import Announcement, HandlerSpec

_REMEMBERED_DEPARTURES = 10_000
#: Each lane costs every worker of a group an open pull. Other lanes' messages use the first.
_MAX_LANES = 16
_MAX_LANES_IF_TAKING = 4
#: The tier of a lane that stands for a group rather than for a queue.
_GROUP_TIER = "group"


def version_of(spec: HandlerSpec) -> str:
    """Tell apart the versions of a handler that take different arguments."""
    return _digest(spec.schema)


def _digest(value: object) -> str:
    return hashlib.blake2b(msgspec.json.encode(value, order="sorted"), digest_size=6).hexdigest()


@dataclass(eq=False)
class WorkerInfo:
    id: str
    announcement: Announcement
    revision: str
    started_at: float
    last_heartbeat: float
    accepting: bool = True
    #: The slots that its last take left free, and that take's number.
    free_slots: int | None = None
    last_take: int = -1
    #: Whether its last take found fewer tasks than it asked for.
    has_caught_up: bool = False

    def __post_init__(self) -> None:
        #: The version of each of its handlers, by name.
        self.handlers = {spec.name: version_of(spec) for spec in self.announcement.handlers}

    def record_take(self, number: int, free_slots: int | None) -> None:
        self.last_take, self.free_slots = number, free_slots

    def record_heartbeat(self, time: float, *, accepting: bool) -> None:
        self.last_heartbeat, self.accepting = time, accepting

    def busy_slots(self, counts: RunCounts) -> int:
        """It may hold more tasks than that: those taken ahead, and those that wait for others."""
        return min(counts.workers[self.id], self.announcement.slots - (self.free_slots or 0))

    def room(self, counts: RunCounts) -> int:
        if not self.accepting:
            return 0
        if self.free_slots is not None:
            return self.free_slots
        return max(0, self.announcement.slots - counts.workers[self.id])


class WorkerGroup:
    """Workers with the same handlers, queues and tiers. Any of them can run any of its tasks."""

    def __init__(self, key: str, first: WorkerInfo) -> None:
        announced = first.announcement
        self.key = key
        self.workers: dict[str, WorkerInfo] = {}
        self.handlers = first.handlers
        #: Whether its workers take tasks by the batch, and need a message only to wake up.
        self.takes = announced.takes
        #: Where its messages go.
        self.lanes: list[Lane] = []
        self._announced = announced
        self._queues = None if announced.queues is None else frozenset(announced.queues)
        self._tiers = None if announced.tiers is None else frozenset(announced.tiers)

    @property
    def slots(self) -> int:
        return sum(each.announcement.slots for each in self.workers.values() if each.accepting)

    def room(self, counts: RunCounts) -> int:
        return sum(each.room(counts) for each in self.workers.values())

    def serves(self, queue: str | None, tier: str | None = None) -> bool:
        """None stands for any."""
        return (self._queues is None or queue is None or queue in self._queues) and (
            self._tiers is None or tier is None or tier in self._tiers
        )

    def names(self, queue: str) -> bool:
        """Whether its workers were told to serve this queue by name."""
        return self._queues is not None and queue in self._queues

    def can_run(self, key: SubQueueKey) -> bool:
        version = self.handlers.get(key[4])
        return version is not None and version not in key[5] and self.serves(key[0], key[1])

    def default_lanes(self, tier_overrides: Mapping[str, str]) -> list[Lane]:
        """The lanes that its handlers go to by default, or else the first that it serves."""
        queues, tiers = self._announced.queues, self._announced.tiers
        lanes: dict[Lane, None] = {}
        for spec in self._announced.handlers if queues != [] and tiers != [] else ():
            queue = spec.options.queue or DEFAULT_QUEUE
            tier = tier_overrides.get(spec.name) or spec.options.tier or DEFAULT_TIER
            queue = queues[0] if queues and queue not in queues else queue
            lanes[queue, tiers[0] if tiers and tier not in tiers else tier] = None
        return list(lanes)


class Fleet:
    def __init__(self) -> None:
        self.workers: dict[str, WorkerInfo] = {}
        self._groups: dict[str, WorkerGroup] = {}
        self._group_of: dict[str, WorkerGroup] = {}
        self._departed: OrderedDict[str, None] = OrderedDict()
        #: The lanes that have a consumer.
        self._open_lanes: set[Lane] = set()
        self._lanes_changed = False

    def groups(self) -> Iterator[WorkerGroup]:
        return iter(self._groups.values())

    def group_of(self, worker_id: str) -> WorkerGroup:
        return self._group_of[worker_id]

    def able_to_run(self, key: SubQueueKey) -> list[WorkerGroup]:
        """Return the groups that could take such a task now, if they had room."""
        return [group for group in self.groups() if group.can_run(key) and group.slots]

    def join(self, worker: WorkerInfo) -> WorkerGroup:
        announced = worker.announcement
        key = _digest([worker.handlers, announced.queues, announced.tiers, announced.takes])
        group = self._groups.get(key) or self._groups.setdefault(key, WorkerGroup(key, worker))
        self.workers[worker.id] = group.workers[worker.id] = worker
        self._group_of[worker.id] = group
        self._departed.pop(worker.id, None)
        return group

    def forget(self, worker_id: str) -> WorkerGroup:
        """Return its group, which is no longer the fleet's if that was its last worker."""
        group = self._group_of.pop(worker_id)
        del self.workers[worker_id], group.workers[worker_id]
        if not group.workers:
            del self._groups[group.key]
        return group

    def silent_since(self, time: float) -> list[str]:
        return [each.id for each in self.workers.values() if each.last_heartbeat <= time]

    def note_departure(self, worker_id: str) -> None:
        """A process has ended, so any claim of its that is still on its way is refused."""
        self._departed[worker_id] = None
        if len(self._departed) > _REMEMBERED_DEPARTURES:
            self._departed.popitem(last=False)

    def has_departed(self, worker_id: str) -> bool:
        return worker_id in self._departed

    def assign_lanes(self, tier_overrides: Mapping[str, str]) -> None:
        """Give each group its lanes, after groups have come or gone.

        A group that takes shares no lane, so that its messages never wake the wrong worker.
        """
        plain = [group for group in self.groups() if not group.takes]
        for group in plain:
            group.lanes = group.lanes or group.default_lanes(tier_overrides)[:_MAX_LANES]
        used: set[Lane] = set()
        for group in self.groups():
            if group.takes:
                free = [
                    lane
                    for lane in group.default_lanes(tier_overrides)
                    if lane not in used and not any(each.serves(*lane) for each in plain)
                ]
                group.lanes = free[:_MAX_LANES_IF_TAKING] or [(f"_{group.key}", _GROUP_TIER)]
                used.update(group.lanes)
        self._open_lanes &= used.union(*(group.lanes for group in plain))
        self._lanes_changed = True

    def lane_for(self, group: WorkerGroup, lane: Lane) -> Lane:
        """Choose where the message of a task in this lane goes."""
        if lane in group.lanes:
            return lane
        if group.takes or len(group.lanes) >= _MAX_LANES:
            return group.lanes[0]
        group.lanes.append(lane)
        self._lanes_changed = True
        return lane

    def lanes_of(self, worker_id: str) -> list[Lane]:
        return [lane for lane in self.group_of(worker_id).lanes if lane in self._open_lanes]

    def take_lane_changes(self) -> set[Lane] | None:
        """If any group's lanes have changed, return those that still need a consumer."""
        if not self._lanes_changed:
            return None
        self._lanes_changed = False
        return {lane for group in self.groups() for lane in group.lanes} - self._open_lanes

    def mark_open(self, lane: Lane) -> None:
        self._open_lanes.add(lane)

    def mark_all_closed(self) -> None:
        self._open_lanes.clear()
        self._lanes_changed = True
