"""Decide which tasks enter the window now."""

import math
from collections.abc import Container
from dataclasses import dataclass, field

from synthorg.dispatch.fair_queue import Strand
from synthorg.dispatch.fleet import Fleet, Pool
from synthorg.dispatch.leases import Leases
from synthorg.dispatch.limits import Gate, Limits, Load
from synthorg.dispatch.window import Offer, Window
from synthorg.tasks.names import Lane


@dataclass
class Selection:
    offers: list[Offer] = field(default_factory=list)
    #: Strands to read from SQL before selecting again, with how many rows of each.
    to_read: list[tuple[Strand, int]] = field(default_factory=list)
    #: Seconds until a bucket that is in the way has room.
    again_in: float = math.inf


class Selector:
    def __init__(
        self, window: Window, fleet: Fleet, leases: Leases, limits: Limits, paused: Container[str]
    ) -> None:
        self._window = window
        self._fleet = fleet
        self._leases = leases
        self._limits = limits
        self._paused = paused
        self._served: dict[Lane, int] = {}
        self._turn = 0

    def select(self, now: float) -> Selection:
        for lane, window in self._window.lanes.items():
            if window.offered:
                self._window.withdraw_except(lane, self._runnable(lane))
        selection = Selection()
        # Lanes that share a limit take turns, and the one whose turn it is keeps the others out
        # while it waits: otherwise small tasks would starve one with a large estimate of tokens.
        taken: set[Gate] = set()
        self._served = {lane: self._served.get(lane, 0) for lane in self._window.backlog.lanes()}
        turns = [
            (lane, pools)
            for lane in sorted(self._served, key=self._served.__getitem__)
            if lane[0] not in self._paused
            for pools in self._rivals(lane)
        ]
        while turns:
            turns = [turn for turn in turns if self._fill(*turn, taken, selection, now)]
        return selection

    def load(self, gate: Gate) -> Load:
        """A message that no slot is free for holds no room: the claim checks again anyway."""
        offered = tokens = 0
        for lane, window in self._window.lanes.items():
            if window.offered and gate.covers(lane) and self._has_free_slot(lane):
                offered += len(window.offered)
                tokens += window.tokens
        return Load(self._leases.counts.under(gate.covers), offered, tokens)

    def overdue(self, now: float, patience: float) -> list[Offer]:
        """Return the messages that went unclaimed for `patience` while slots were free."""
        late = []
        for lane, window in self._window.lanes.items():
            for pool in self._fleet.pools(lane) if window.offered else ():
                busy = not pool.free_slots(self._leases.counts)
                for offer in window.offered.values():
                    if offer.key.name not in pool.names:
                        continue
                    if busy or offer.claim_by == math.inf:
                        offer.claim_by = now + patience
                    elif offer.claim_by <= now:
                        late.append(offer)
        return late

    def _gates(self, lane: Lane) -> list[Gate]:
        # A limit that sheds is left to the claim, which fails the tasks that are over it.
        return [gate for gate in self._limits.gates(lane) if not gate.sheds]

    def _rivals(self, lane: Lane) -> list[list[Pool]]:
        """Pools compete only for room under a limit, and their tasks then go in one order."""
        pools = self._fleet.pools(lane)
        return [pools] if self._gates(lane) else [[pool] for pool in pools]

    def _fill(
        self, lane: Lane, pools: list[Pool], taken: set[Gate], selection: Selection, now: float
    ) -> bool:
        """Offer the pools' tasks, or one of them if they are limited. Say whether to come back."""
        backlog, window, gates = self._window.backlog, self._window.lane(lane), self._gates(lane)
        if not taken.isdisjoint(gates):
            return False
        room, names = 0, set[str]()
        for pool in pools:
            size = pool.free_slots(self._leases.counts) if gates else window.size(pool.slots, now)
            left = size - sum(count for name, count in window.by_name.items() if name in pool.names)
            if left > 0:
                room += left
                names |= pool.names
        for _ in range(room):
            strand = backlog.first(lane, names)
            if strand is None:
                break
            if not strand.entries:
                strands, rows = backlog.to_read(strand, names)
                selection.to_read += [(each, rows) for each in strands]
                taken.update(gates)
                break
            if block := self._limits.block(gates, self.load, strand.entries[0].tokens, now):
                selection.again_in = min(selection.again_in, block.seconds)
                taken.add(block.gate)
                break
            selection.offers.append(self._window.offer(strand))
            if gates:
                self._turn += 1
                self._served[lane] = self._turn
                return True
        return False

    def _runnable(self, lane: Lane) -> set[str]:
        pools = [] if lane[0] in self._paused else self._fleet.pools(lane)
        return pools[0].names if len(pools) == 1 else {n for pool in pools for n in pool.names}

    def _has_free_slot(self, lane: Lane) -> bool:
        return any(pool.free_slots(self._leases.counts) for pool in self._fleet.pools(lane))
