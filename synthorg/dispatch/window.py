"""The few tasks of each lane that have a message in the stream.

None of this is stored. After a restart every ready row counts as unpublished and goes out under
a new generation, and a claim that quotes an old one is told to drop its message.
"""

import math
from collections import Counter
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field
from typing import Literal

from synthorg.dispatch.fair_queue import FairQueue, QueuedTask, SubQueue, SubQueueKey, locate
from synthorg.tasks.names import Lane
from synthorg.tasks.record import TaskRecord

SMALLEST_WINDOW = 8
_LARGEST_DRAIN = 5000
_DRAIN_SECONDS = 0.25

#: A message waits for a claim, is held by the worker that runs its task, or has been nak'd.
Phase = Literal["offered", "held", "backing_off"]


@dataclass(eq=False, slots=True)
class DispatchedTask:
    key: SubQueueKey
    entry: QueuedTask
    generation: int
    phase: Phase = "offered"
    claim_by: float = math.inf


@dataclass(slots=True)
class LaneWindow:
    offered: dict[str, DispatchedTask] = field(default_factory=dict)
    by_name: Counter[str] = field(default_factory=Counter)
    tokens: int = 0
    backing_off: int = 0
    _period: int = 0
    _claims: int = 0
    _claims_before: int = 0

    def size(self, slots: int, now: float) -> int:
        """Twice the slots, or what the lane drains in a quarter of a second if that is more."""
        self._turn_period(now)
        drained = min(_LARGEST_DRAIN, max(self._claims, self._claims_before))
        return max(SMALLEST_WINDOW, 2 * slots, drained)

    def count_claim(self, now: float) -> None:
        self._turn_period(now)
        self._claims += 1

    def _turn_period(self, now: float) -> None:
        period = int(now / _DRAIN_SECONDS)
        if period != self._period:
            self._claims_before = self._claims if period == self._period + 1 else 0
            self._period, self._claims = period, 0


class Window:
    """`next_generation` must never repeat a number for a task, across restarts too."""

    def __init__(self, fair_queue: FairQueue, next_generation: Callable[[], int]) -> None:
        self.fair_queue = fair_queue
        self.lanes: dict[Lane, LaneWindow] = {}
        self._offers: dict[str, DispatchedTask] = {}
        self._next_generation = next_generation

    def lane(self, lane: Lane) -> LaneWindow:
        return self.lanes.get(lane) or self.lanes.setdefault(lane, LaneWindow())

    def get(self, task_id: str) -> DispatchedTask | None:
        return self._offers.get(task_id)

    def offer(self, sub_queue: SubQueue) -> DispatchedTask:
        offer = DispatchedTask(
            sub_queue.key, self.fair_queue.take(sub_queue), self._next_generation()
        )
        self._offers[offer.entry.id] = offer
        self._count(offer, +1)
        return offer

    def extend(self, sub_queue: SubQueue, rows: list[QueuedTask], asked: int) -> None:
        """Add rows that were read from SQL to a sub-queue's look-ahead."""
        fresh = [entry for entry in rows if entry.id not in self._offers]
        self.fair_queue.extend(sub_queue, fresh, rows[-1].seq if len(rows) == asked else math.inf)

    def apply_change(self, old: TaskRecord | None, new: TaskRecord | None, now: float) -> None:
        """Follow a committed change of a task."""
        task = new or old
        offer = self._offers.get(task.id) if task else None
        if offer is None and old is not None and old.is_ready:
            self.fair_queue.remove(locate(old)[0], old.seq)
        if new is not None and new.is_ready:
            key, entry = locate(new)
            # A message that was nak'd for longer than the task now waits would come too late.
            hastened = old is not None and old.run_at != new.run_at
            comes = offer and offer.phase != "held" and not hastened
            if offer and comes and (offer.key, offer.entry) == (key, entry):
                self._shift(offer, "offered")
                return
            self.fair_queue.add(key, entry)
        elif offer and new is not None and new.status == "running":
            if offer.phase != "held":
                self.lane(offer.key.lane).count_claim(now)
                self._shift(offer, "held")
            return
        elif offer and new is not None and new.status == "retrying":
            same_wait = old is None or old.status != "retrying" or old.run_at == new.run_at
            if offer.phase == "backing_off" and same_wait:
                return
        if offer:
            self._drop(offer)

    def back_off(self, task_id: str, slots: int, now: float) -> bool:
        """Say whether a failed task's message should be nak'd, and if so expect it back."""
        offer = self._offers.get(task_id)
        if offer is not None and offer.phase == "held":
            lane = self.lane(offer.key.lane)
            if lane.backing_off < lane.size(slots, now):
                self._shift(offer, "backing_off")
        return offer is not None and offer.phase == "backing_off"

    def message_gone(self, task_id: str, generation: int | None) -> None:
        """A worker was told to ack this message. If its task is still ready, it needs another."""
        offer = self._offers.get(task_id)
        if offer is not None and offer.generation == generation:
            self.withdraw([offer])

    def withdraw(self, offers: Iterable[DispatchedTask]) -> None:
        """Disown these messages. Their tasks go back to their places in the fair queue."""
        for offer in list(offers):
            self._drop(offer)
            if offer.phase == "offered":
                self.fair_queue.add(offer.key, offer.entry)

    def withdraw_all(self) -> None:
        self.withdraw(self._offers.values())

    def withdraw_except(self, lane: Lane, names: Container[str]) -> None:
        window = self.lanes.get(lane)
        if window and any(name not in names for name in window.by_name):
            self.withdraw(each for each in window.offered.values() if each.key.name not in names)

    def _drop(self, offer: DispatchedTask) -> None:
        del self._offers[offer.entry.id]
        self._count(offer, -1)

    def _shift(self, offer: DispatchedTask, phase: Phase) -> None:
        if offer.phase != phase:
            self._count(offer, -1)
            offer.phase, offer.claim_by = phase, math.inf
            self._count(offer, +1)

    def _count(self, offer: DispatchedTask, change: int) -> None:
        if offer.phase == "held":
            return
        lane = self.lane(offer.key.lane)
        if offer.phase == "backing_off":
            lane.backing_off += change
            return
        lane.tokens += change * offer.entry.tokens
        lane.by_name[offer.key.name] += change
        if change > 0:
            lane.offered[offer.entry.id] = offer
        else:
            del lane.offered[offer.entry.id]
            if not lane.by_name[offer.key.name]:
                del lane.by_name[offer.key.name]
