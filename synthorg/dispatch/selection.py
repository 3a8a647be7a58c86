"""Decide which tasks enter the window now."""

import math
from dataclasses import dataclass, field

from synthorg.dispatch.fair_queue import SubQueue
from synthorg.dispatch.fleet import Fleet, Pool
from synthorg.dispatch.leases import Leases
from synthorg.dispatch.limits import Limiter, Limits, Load
from synthorg.dispatch.window import DispatchedTask, Window
from synthorg.tasks.names import Lane


@dataclass
class Selection:
    offers: list[DispatchedTask] = field(default_factory=list)
    #: Sub-queues to read from SQL before selecting again, with how many rows of each.
    to_read: list[tuple[SubQueue, int]] = field(default_factory=list)
    #: Seconds until a bucket that is in the way has room.
    again_in: float = math.inf


class Selector:
    def __init__(self, window: Window, fleet: Fleet, leases: Leases, limits: Limits) -> None:
        self._window = window
        self._fleet = fleet
        self._leases = leases
        self._limits = limits
        self._served: dict[Lane, int] = {}
        self._turn = 0

    def select(self, now: float) -> Selection:
        for lane, window in self._window.lanes.items():
            if window.offered:
                self._window.withdraw_except(lane, self._runnable(lane))
        selection = Selection()
        # Lanes that share a limit take turns, and the one whose turn it is keeps the others out
        # while it waits: otherwise small tasks would starve one with a large estimate of tokens.
        taken: set[Limiter] = set()
        self._served = {lane: self._served.get(lane, 0) for lane in self._window.fair_queue.lanes()}
        turns = [
            (lane, pools)
            for lane in sorted(self._served, key=self._served.__getitem__)
            if not self._limits.is_paused(lane[0])
            for pools in self._competing_pools(lane)
        ]
        while turns:
            turns = [turn for turn in turns if self._fill(*turn, taken, selection, now)]
        return selection

    def load(self, limiter: Limiter) -> Load:
        """A message that no slot is free for holds no room: the claim checks again anyway."""
        offered = tokens = 0
        for lane, window in self._window.lanes.items():
            if window.offered and limiter.covers(lane) and self._has_free_slot(lane):
                offered += len(window.offered)
                tokens += window.tokens
        return Load(self._leases.counts.under(limiter.covers), offered, tokens)

    def overdue(self, now: float, timeout: float) -> list[DispatchedTask]:
        """Return the messages that went unclaimed for `timeout` while slots were free."""
        late = []
        for lane, window in self._window.lanes.items():
            for pool in self._fleet.pools(lane) if window.offered else ():
                busy = not pool.free_slots(self._leases.counts)
                for offer in window.offered.values():
                    if offer.key.name not in pool.names:
                        continue
                    if busy or offer.claim_by == math.inf:
                        offer.claim_by = now + timeout
                    elif offer.claim_by <= now:
                        late.append(offer)
        return late

    def _limiters(self, lane: Lane) -> list[Limiter]:
        # A limit that sheds is left to the claim, which fails the tasks that are over it.
        return [
            limiter for limiter in self._limits.limiters(lane) if not limiter.dead_letters_excess
        ]

    def _competing_pools(self, lane: Lane) -> list[list[Pool]]:
        """Pools compete only for room under a limit, and their tasks then go in one order."""
        pools = self._fleet.pools(lane)
        return [pools] if self._limiters(lane) else [[pool] for pool in pools]

    def _fill(
        self, lane: Lane, pools: list[Pool], taken: set[Limiter], selection: Selection, now: float
    ) -> bool:
        """Offer the pools' tasks, or one of them if they are limited. Say whether to come back."""
        fair_queue, window, limiters = (
            self._window.fair_queue,
            self._window.lane(lane),
            self._limiters(lane),
        )
        if not taken.isdisjoint(limiters):
            return False
        room, names = 0, set[str]()
        for pool in pools:
            size = (
                pool.free_slots(self._leases.counts) if limiters else window.size(pool.slots, now)
            )
            left = size - sum(count for name, count in window.by_name.items() if name in pool.names)
            if left > 0:
                room += left
                names |= pool.names
        for _ in range(room):
            sub_queue = fair_queue.first(lane, names)
            if sub_queue is None:
                break
            if not sub_queue.entries:
                sub_queues, rows = fair_queue.to_read(sub_queue, names)
                selection.to_read += [(each, rows) for each in sub_queues]
                taken.update(limiters)
                break
            if block := self._limits.block(limiters, self.load, sub_queue.entries[0].tokens, now):
                selection.again_in = min(selection.again_in, block.seconds)
                taken.add(block.limiter)
                break
            selection.offers.append(self._window.offer(sub_queue))
            if limiters:
                self._turn += 1
                self._served[lane] = self._turn
                return True
        return False

    def _runnable(self, lane: Lane) -> set[str]:
        pools = [] if self._limits.is_paused(lane[0]) else self._fleet.pools(lane)
        return pools[0].names if len(pools) == 1 else {n for pool in pools for n in pool.names}

    def _has_free_slot(self, lane: Lane) -> bool:
        return any(pool.free_slots(self._leases.counts) for pool in self._fleet.pools(lane))
