"""The order in which ready tasks go out: by priority, by turns among tenants, oldest first.

The tasks stay in SQL. Memory holds one sub-queue for each combination that has any, and a
short look-ahead into it.
"""

import bisect
import math
from collections import Counter, OrderedDict
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice, takewhile
from typing import NamedTuple

from synthorg.tasks.names import Lane
from synthorg.tasks.record import TaskRecord
from synthorg.tasks.submission import PRIORITIES

_SUB_QUEUE_LOOK_AHEAD = 2048
_TOTAL_LOOK_AHEAD = 20_000
#: After this many, a tenant with a backlog gets a turn, so a stream of newcomers starves nobody.
_NEW_TENANTS_IN_A_ROW = 8


class SubQueueKey(NamedTuple):
    lane: Lane
    priority: int
    tenant: str
    name: str


class QueuedTask(NamedTuple):
    seq: int
    id: str
    tokens: int


def locate(task: TaskRecord) -> tuple[SubQueueKey, QueuedTask]:
    key = SubQueueKey((task.queue, task.tier), task.priority, task.tenant, task.name)
    return key, QueuedTask(task.seq, task.id, task.tokens)


@dataclass(eq=False, slots=True)
class SubQueue:
    """Each of its ready tasks with `seq <= known_to` is in `entries`, or has been offered."""

    key: SubQueueKey
    known_to: float
    entries: list[QueuedTask] = field(default_factory=list)


_Tenants = OrderedDict[str, dict[str, SubQueue]]


class TenantRoundRobin:
    """Round-robin among the tenants of one priority, in which a newcomer need not wait a round.

    A tenant that has run dry keeps its place until its turn comes, so that one which submits a
    task at a time is not a newcomer for ever.
    """

    def __init__(self) -> None:
        self._new_tenants: _Tenants = OrderedDict()
        self._served_tenants: _Tenants = OrderedDict()
        self._streak = 0

    def __len__(self) -> int:
        return len(self._new_tenants) + len(self._served_tenants)

    def __iter__(self) -> Iterator[dict[str, SubQueue]]:
        orders = (self._new_tenants.values(), self._served_tenants.values())
        return chain(*(orders if self._streak < _NEW_TENANTS_IN_A_ROW else reversed(orders)))

    def join(self, sub_queue: SubQueue, *, is_new: bool) -> None:
        tenant = sub_queue.key.tenant
        is_new_tenant = tenant in self._new_tenants or (
            is_new and tenant not in self._served_tenants
        )
        order = self._new_tenants if is_new_tenant else self._served_tenants
        order.setdefault(tenant, {})[sub_queue.key.name] = sub_queue

    def leave(self, key: SubQueueKey) -> None:
        order = self._new_tenants if key.tenant in self._new_tenants else self._served_tenants
        del order[key.tenant][key.name]
        if order is self._new_tenants and not order[key.tenant]:
            del order[key.tenant]

    def served(self, tenant: str) -> None:
        if tenant in self._new_tenants and self._streak < _NEW_TENANTS_IN_A_ROW:
            self._streak += 1
        else:
            self._streak = 0
            if len(self._served_tenants) == 1 and tenant in self._served_tenants:
                return
            passed = takewhile(lambda item: item[0] != tenant, self._served_tenants.items())
            for empty in [name for name, sub_queues in passed if not sub_queues]:
                del self._served_tenants[empty]
        if tenant in self._new_tenants:
            self._served_tenants[tenant] = self._new_tenants.pop(tenant)
        self._served_tenants.move_to_end(tenant)


class FairQueue:
    def __init__(self, look_ahead: int = _SUB_QUEUE_LOOK_AHEAD) -> None:
        self._look_ahead = look_ahead
        self._sub_queues: dict[SubQueueKey, SubQueue] = {}
        self._round_robins: dict[Lane, list[TenantRoundRobin]] = {}
        self._names: dict[Lane, Counter[str]] = {}
        self._held = 0

    def lanes(self) -> list[Lane]:
        return list(self._round_robins)

    def names(self, lane: Lane) -> Iterable[str]:
        return self._names.get(lane, ())

    def discover(self, key: SubQueueKey) -> None:
        """Note that SQL has ready tasks in this sub-queue."""
        self._open(key, known_to=0)

    def add(self, key: SubQueueKey, entry: QueuedTask) -> None:
        sub_queue = self._sub_queues.get(key) or self._open(key, known_to=math.inf)
        if entry.seq > sub_queue.known_to:
            return
        bisect.insort(sub_queue.entries, entry)
        self._held += 1
        size = len(sub_queue.entries)
        if size > self._look_ahead or (size > 1 and self._held > _TOTAL_LOOK_AHEAD):
            sub_queue.known_to = sub_queue.entries.pop().seq - 1
            self._held -= 1

    def remove(self, key: SubQueueKey, seq: int) -> None:
        if sub_queue := self._sub_queues.get(key):
            index = bisect.bisect_left(sub_queue.entries, (seq,))
            if index < len(sub_queue.entries) and sub_queue.entries[index].seq == seq:
                del sub_queue.entries[index]
                self._held -= 1
                self._close_if_empty(sub_queue)

    def behind(self, task: TaskRecord) -> int:
        """How many tasks are known to go out before this one. There may be many more."""
        sub_queue = self._sub_queues.get(locate(task)[0])
        return bisect.bisect_left(sub_queue.entries, (task.seq,)) if sub_queue else 0

    def first(self, lane: Lane, names: Container[str]) -> SubQueue | None:
        """Return the sub-queue whose turn it is. If it is empty, `extend` it and ask again."""
        for tenants in filter(None, reversed(self._round_robins.get(lane, ()))):
            for sub_queues in tenants:
                best = None
                for name, sub_queue in sub_queues.items():
                    if name in names:
                        if not sub_queue.entries:
                            return sub_queue
                        if best is None or sub_queue.entries[0] < best.entries[0]:
                            best = sub_queue
                if best is not None:
                    return best
        return None

    def take(self, sub_queue: SubQueue) -> QueuedTask:
        """Take the sub-queue's oldest task, and send its tenant to the back of the line."""
        key = sub_queue.key
        self._round_robins[key.lane][key.priority].served(key.tenant)
        entry = sub_queue.entries.pop(0)
        self._held -= 1
        self._close_if_empty(sub_queue)
        return entry

    def to_read(self, sub_queue: SubQueue, names: Container[str]) -> tuple[list[SubQueue], int]:
        """Return `sub_queue` and the empty ones after it, and how many rows to read of each."""
        tenants = self._round_robins[sub_queue.key.lane][sub_queue.key.priority]
        others = [
            other
            for sub_queues in islice(tenants, 100)
            for name, other in sub_queues.items()
            if name in names and not other.entries and other is not sub_queue
        ]
        return [sub_queue, *others], max(2, self._look_ahead // 2 // len(tenants))

    def is_incomplete(self, sub_queue: SubQueue) -> bool:
        """Whether this is one of our sub-queues, and SQL may have more of it."""
        return self._sub_queues.get(sub_queue.key) is sub_queue and sub_queue.known_to != math.inf

    def extend(self, sub_queue: SubQueue, entries: list[QueuedTask], known_to: float) -> None:
        sub_queue.entries += entries
        sub_queue.known_to = known_to
        self._held += len(entries)
        self._close_if_empty(sub_queue)

    def _open(self, key: SubQueueKey, known_to: float) -> SubQueue:
        sub_queue = self._sub_queues[key] = SubQueue(key, known_to)
        if key.lane not in self._round_robins:
            self._round_robins[key.lane] = [TenantRoundRobin() for _ in PRIORITIES]
            self._names[key.lane] = Counter()
        self._round_robins[key.lane][key.priority].join(sub_queue, is_new=known_to == math.inf)
        self._names[key.lane][key.name] += 1
        return sub_queue

    def _close_if_empty(self, sub_queue: SubQueue) -> None:
        if sub_queue.entries or sub_queue.known_to != math.inf:
            return
        lane, priority, _, name = sub_queue.key
        del self._sub_queues[sub_queue.key]
        self._round_robins[lane][priority].leave(sub_queue.key)
        names = self._names[lane]
        names[name] -= 1
        if not names[name]:
            del names[name]
        if not names:
            del self._round_robins[lane], self._names[lane]
