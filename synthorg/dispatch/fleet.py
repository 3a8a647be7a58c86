"""The live worker processes, and which of them can run what."""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass

from synthorg.dispatch.leases import RunCounts
from synthorg.tasks.names import DEFAULT_QUEUE, DEFAULT_TIER, Lane
from synthorg.tasks.protocol import Announcement

_REMEMBERED_DEPARTURES = 10_000


@dataclass(eq=False)
class WorkerInfo:
    id: str
    announcement: Announcement
    handlers: frozenset[str]
    revision: str
    started_at: float
    last_heartbeat: float
    accepting: bool = True

    def serves(self, lane: Lane) -> bool:
        queues, tiers = self.announcement.queues, self.announcement.tiers
        return (queues is None or lane[0] in queues) and (tiers is None or lane[1] in tiers)

    def default_lanes(self, tier_overrides: Mapping[str, str]) -> list[tuple[Lane, str]]:
        """Return the lane that each of its handlers goes to by default, if it serves that."""
        lanes = []
        for spec in self.announcement.handlers:
            tier = tier_overrides.get(spec.name) or spec.options.tier or DEFAULT_TIER
            if self.serves(lane := (spec.options.queue or DEFAULT_QUEUE, tier)):
                lanes.append((lane, spec.name))
        return lanes


@dataclass(eq=False)
class Pool:
    """Handlers that exactly the same workers have. Each pool has a window of its own, so that
    tasks for a busy worker cannot fill the window and starve an idle one."""

    names: set[str]
    workers: tuple[WorkerInfo, ...]
    slots: int

    def free_slots(self, counts: RunCounts) -> int:
        return sum(
            max(0, each.announcement.slots - counts.workers[each.id]) for each in self.workers
        )


class Fleet:
    def __init__(self) -> None:
        self.workers: dict[str, WorkerInfo] = {}
        #: The lanes that have a consumer, with the handlers whose tasks were seen in each.
        self._open_lanes: dict[Lane, set[str]] = {}
        self._departed: OrderedDict[str, None] = OrderedDict()
        self._pools: dict[Lane, list[Pool]] = {}

    def join(self, worker: WorkerInfo) -> None:
        self.workers[worker.id] = worker
        self._departed.pop(worker.id, None)
        self._pools.clear()

    def set_accepting(self, worker: WorkerInfo, accepting: bool) -> None:
        worker.accepting = accepting
        self._pools.clear()

    def expire(self, silent_since: float) -> list[WorkerInfo]:
        """Forget and return the workers whose last heartbeat is no later than this."""
        silent = [each for each in self.workers.values() if each.last_heartbeat <= silent_since]
        for worker in silent:
            self.forget(worker.id)
        return silent

    def forget(self, worker_id: str) -> WorkerInfo | None:
        self._pools.clear()
        return self.workers.pop(worker_id, None)

    def depart(self, worker_id: str) -> WorkerInfo | None:
        """Forget a process that has ended, and refuse any claim of its that is still on its way."""
        self._departed[worker_id] = None
        if len(self._departed) > _REMEMBERED_DEPARTURES:
            self._departed.popitem(last=False)
        return self.forget(worker_id)

    def has_departed(self, worker_id: str) -> bool:
        return worker_id in self._departed

    def is_open(self, lane: Lane) -> bool:
        return lane in self._open_lanes

    def open_lane(self, lane: Lane, name: str) -> bool:
        """Return whether the handler is new to the lane."""
        names = self._open_lanes.setdefault(lane, set())
        is_new = name not in names
        names.add(name)
        return is_new

    def close_lane(self, lane: Lane) -> None:
        self._open_lanes.pop(lane, None)

    def close_all_lanes(self) -> None:
        self._open_lanes.clear()

    def lanes_of(self, worker: WorkerInfo) -> list[Lane]:
        return [
            lane
            for lane, names in self._open_lanes.items()
            if worker.serves(lane) and not worker.handlers.isdisjoint(names)
        ]

    def pools(self, lane: Lane) -> list[Pool]:
        if lane not in self._pools:
            able: dict[str, list[WorkerInfo]] = {}
            for worker in self.workers.values():
                if worker.accepting and worker.serves(lane):
                    for name in worker.handlers:
                        able.setdefault(name, []).append(worker)
            pools: dict[tuple[WorkerInfo, ...], Pool] = {}
            for name, workers in able.items():
                slots = sum(each.announcement.slots for each in workers)
                key = tuple(workers)
                pools.setdefault(key, Pool(set(), key, slots)).names.add(name)
            self._pools[lane] = list(pools.values())
        return self._pools[lane]

    def pool(self, lane: Lane, name: str) -> Pool | None:
        return next((pool for pool in self.pools(lane) if name in pool.names), None)
