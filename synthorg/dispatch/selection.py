"""Which task a group of workers may start next. Messages and takes both ask here."""

import math
from collections.abc import Callable, Iterator

from synthorg.dispatch.fair_queue import FairQueue
from synthorg.dispatch.fleet import WorkerGroup
from synthorg.dispatch.leases import Leases
from synthorg.dispatch.limits import Limiter, Limits, Load
from synthorg.dispatch.rotation import LaneQueue, Rotation, SubQueue
from synthorg.tasks.names import Lane
from synthorg.tasks.record import TaskRecord

LoadOn = Callable[[Limiter], Load]

#: When so many lanes have had a turn under a limit, the order of turns starts again.
_REMEMBERED_TURNS = 50_000
#: Among this many, a turn costs more than a short task does, and so is good for several.
_MANY_SUB_QUEUES = 1000
_SHORT_TASKS_PER_TURN = 4


class Selector:
    """A queue that is paused or at its limit is parked, and costs nothing until it is woken."""

    def __init__(self, fair_queue: FairQueue, leases: Leases, limits: Limits) -> None:
        self._fair_queue = fair_queue
        self._leases = leases
        self._limits = limits
        self._rotations: dict[WorkerGroup, Rotation] = {}
        #: The parked queues; and when a bucket has room, for those that wait for one.
        self._parked: set[str] = set()
        self._unpark_at: dict[str, float] = {}
        self._next_unpark = math.inf
        self._tier_room_at = math.inf
        self._turns: dict[Lane, int] = {}
        self._turn = 0

    def add_group(self, group: WorkerGroup) -> None:
        self._rotations[group] = self._fair_queue.add_rotation(group.can_run)

    def remove_group(self, group: WorkerGroup) -> None:
        self._fair_queue.remove_rotation(self._rotations.pop(group))

    @property
    def has_parked(self) -> bool:
        return bool(self._parked)

    def wake(self, queue: str) -> None:
        """Look at a queue again, since it may have room."""
        if queue in self._parked:
            self._parked.remove(queue)
            self._unpark_at.pop(queue, None)
            for rotation in self._rotations.values():
                rotation.unpark(queue)

    def wake_due(self, now: float) -> None:
        if now >= self._next_unpark:
            for queue in [queue for queue, at in self._unpark_at.items() if at <= now]:
                self.wake(queue)
            self._next_unpark = min(self._unpark_at.values(), default=math.inf)

    def wake_all(self) -> None:
        for queue in list(self._parked):
            self.wake(queue)

    def take_room_at(self) -> float:
        """Return when the next of the buckets that were in the way has room."""
        at, self._tier_room_at = min(self._tier_room_at, self._next_unpark), math.inf
        return at

    def limiters(self, lane: Lane) -> list[Limiter]:
        # A limit that dead-letters is left to the claim, which fails the tasks that are over it.
        return [each for each in self._limits.limiters(lane) if not each.dead_letters_excess]

    def next(
        self, group: WorkerGroup, load: LoadOn, now: float, *, limited: bool = True
    ) -> SubQueue | None:
        """Return the sub-queue whose first task may start. If it is empty, read ahead first.

        Without `limited`, tasks that are under a limit are passed over.
        """
        self.wake_due(now)
        rotation = self._rotations[group]
        if not rotation.size:
            return None
        full_tiers: set[str] = set()
        to_park: list[LaneQueue] = []
        found = None
        for lane_queue in rotation.lanes(full_tiers):
            queue, tier = lane_queue.lane
            if self._limits.is_paused(queue):
                to_park.append(lane_queue)
                continue
            sub_queue, limiters = lane_queue.first(), self.limiters(lane_queue.lane)
            if not (limiters and sub_queue.tasks):
                found = sub_queue
                break
            # The queue's limit comes first: a task that waits for that must not hold up its tier.
            block = self._limits.block(limiters[::-1], load, sub_queue.tasks[0].tokens, now)
            if block is not None and block.limiter.kind == "queue":
                to_park.append(lane_queue)
                self._wake_at(queue, now + block.seconds)
            elif block is not None:
                full_tiers.add(tier)
                self._tier_room_at = min(self._tier_room_at, now + block.seconds)
            elif (shared := self._must_yield(group, sub_queue, limiters, load, now)) or not limited:
                if (shared or limiters[0]).kind == "tier":
                    full_tiers.add(tier)
            else:
                found = sub_queue
                break
        for lane_queue in to_park:
            rotation.park(lane_queue)
            self._parked.add(lane_queue.lane[0])
        return found

    def run_length(self, group: WorkerGroup, sub_queue: SubQueue, *, are_short: bool) -> int:
        """How many tasks in a row to take from the sub-queue that `next` has returned."""
        if self._limits.limiters(sub_queue.lane):
            return 1
        if (size := self._rotations[group].size) == 1:
            return len(sub_queue.tasks)
        return _SHORT_TASKS_PER_TURN if are_short and size > _MANY_SUB_QUEUES else 1

    def take(self, group: WorkerGroup, sub_queue: SubQueue, count: int = 1) -> list[TaskRecord]:
        if self._limits.limiters(sub_queue.lane):
            if len(self._turns) >= _REMEMBERED_TURNS:
                self._turns.clear()
            self._turn = self._turns[sub_queue.lane] = self._turn + 1
        return self._fair_queue.take(self._rotations[group], sub_queue, count)

    def _must_yield(
        self,
        group: WorkerGroup,
        sub_queue: SubQueue,
        limiters: list[Limiter],
        load: LoadOn,
        now: float,
    ) -> Limiter | None:
        """Return a limit at which it is another lane's or another group's turn.

        That one keeps the others out while it waits. Otherwise small tasks would starve one with
        a large estimate of tokens, and a group would keep a place by refilling it at once.
        """
        rank = self._rank(sub_queue)
        for limiter in limiters:
            for other, rotation in self._rotations.items():
                if other is group and limiter.kind == "tier":
                    continue
                if other is group or other.room(self._leases.counts):
                    for rival in self._first_under(rotation, limiter, load, now):
                        if self._rank(rival) < rank:
                            return limiter
        return None

    def _first_under(
        self, rotation: Rotation, limiter: Limiter, load: LoadOn, now: float
    ) -> Iterator[SubQueue]:
        """Yield the rotation's next tasks under a limit, of those that nothing else holds back."""
        is_tier = limiter.kind == "tier"
        lanes = rotation.lanes_in_tier if is_tier else rotation.lanes_in_queue
        for lane_queue in lanes(limiter.name):
            sub_queue = lane_queue.first()
            others = [each for each in self.limiters(lane_queue.lane) if each is not limiter]
            tokens = sub_queue.tasks[0].tokens if sub_queue.tasks else 0
            if not (
                self._limits.is_paused(lane_queue.lane[0])
                or self._limits.block(others, load, tokens, now)
            ):
                yield sub_queue
                if is_tier:
                    return

    def _rank(self, sub_queue: SubQueue) -> tuple[int, int, int]:
        return -sub_queue.priority, self._turns.get(sub_queue.lane, 0), sub_queue.oldest

    def _wake_at(self, queue: str, at: float) -> None:
        if at < self._unpark_at.get(queue, math.inf):
            self._unpark_at[queue] = at
            self._next_unpark = min(self._next_unpark, at)
