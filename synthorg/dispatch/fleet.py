"""The live worker processes, and which of them can run what."""

from collections import OrderedDict
from dataclasses import dataclass

from synthorg.dispatch.leases import RunCounts
from synthorg.tasks.names import Lane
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
        self.open_lanes: dict[Lane, set[str]] = {}
        self._departed: OrderedDict[str, None] = OrderedDict()
        self._pools: dict[Lane, list[Pool]] = {}

    def join(self, worker: WorkerInfo) -> None:
        self.workers[worker.id] = worker
        self._departed.pop(worker.id, None)
        self._pools.clear()

    def set_accepting(self, worker: WorkerInfo, accepting: bool) -> None:
        worker.accepting = accepting
        self._pools.clear()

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

    def lanes_of(self, worker: WorkerInfo) -> list[Lane]:
        return [
            lane
            for lane, names in self.open_lanes.items()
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
