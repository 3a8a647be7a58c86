"""Limits per tier and per queue. The dispatcher consults them; a claim is charged to them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from synthorg.config.routing import Limit, RoutingRules
from synthorg.dispatch.token_bucket import Bucket
from synthorg.tasks.names import Lane

#: A claim is granted this long before its bucket has room, and told to wait out the rest. The
#: trip through the broker then costs none of the rate, even with a burst of 1.
LEAD = 0.05


class Load(NamedTuple):
    """What is under a gate: runs, and messages that are out and likely to become runs."""

    running: int = 0
    offered: int = 0
    offered_tokens: int = 0


class Block(NamedTuple):
    """The limit that has no room, and for how long; `math.inf` if a run must end first."""

    gate: "Gate"
    limit: str
    seconds: float

    def __str__(self) -> str:
        allowed = getattr(self.gate.limit, self.limit)
        return f"{self.limit}: {self.gate.label} is at its limit of {allowed:.15g}"


@dataclass(eq=False)
class Gate:
    """The limits of one tier or one queue."""

    kind: str
    name: str
    limit: Limit
    starts: Bucket | None
    tokens: Bucket | None

    @property
    def label(self) -> str:
        return f"{self.kind} {self.name}"

    @property
    def sheds(self) -> bool:
        return self.limit.on_limit == "dead_letter"

    def covers(self, lane: Lane) -> bool:
        return lane[self.kind == "tier"] == self.name

    def block(self, load: Load, tokens: int, now: float) -> Block | None:
        most = self.limit.max_concurrent
        if most is not None and load.running + load.offered >= most:
            return Block(self, "max_concurrent", math.inf)
        if self.starts and (wait := self.starts.wait(load.offered + 1, now)) > LEAD:
            return Block(self, "per_minute", _until(self.starts, load.offered + 1, wait, now))
        # A task that can never fit is let through, for its claim to fail it.
        if self.tokens and tokens <= self.tokens.capacity:
            cost = load.offered_tokens + tokens
            if (wait := self.tokens.wait(cost, now)) > LEAD:
                return Block(self, "tokens_per_minute", _until(self.tokens, cost, wait, now))
        return None


def _until(bucket: Bucket, cost: float, wait: float, now: float) -> float:
    # A full bucket gains nothing by waiting: the messages that are out must be claimed first.
    full = cost > bucket.capacity and bucket.level_at(now) >= bucket.capacity
    return math.inf if full else wait - LEAD


class Limits:
    def __init__(self) -> None:
        self._gates: dict[tuple[str, str], Gate] = {}
        self._unsaved: set[Gate] = set()

    def configure(
        self, rules: RoutingRules, now: float, saved: dict[str, tuple[float, float]]
    ) -> None:
        """Take up new rules. Buckets keep their levels, so a restart lets no burst through."""
        levels = saved | {
            name: (b.level_at(now), now) for name, b in self._buckets(self.all_gates())
        }

        def bucket(name: str, capacity: float | None, per_minute: float | None) -> Bucket | None:
            if capacity is None or per_minute is None:
                return None
            level, at = levels.get(name, (capacity, now))
            return Bucket(capacity, per_minute / 60, min(level, capacity), min(at, now + LEAD))

        self._gates = {}
        for kind, limits in (("tier", rules.rate_limits), ("queue", rules.queue_limits)):
            for name, limit in limits.items():
                most = limit.tokens_per_minute
                starts = bucket(f"{kind} {name} starts", limit.burst, limit.per_minute)
                tokens = bucket(f"{kind} {name} tokens", most, most)
                self._gates[kind, name] = Gate(kind, name, limit, starts, tokens)
        self._unsaved = set(self.all_gates())

    def gates(self, lane: Lane) -> list[Gate]:
        if not self._gates:
            return []
        found = (self._gates.get(("tier", lane[1])), self._gates.get(("queue", lane[0])))
        return [gate for gate in found if gate is not None]

    def block(
        self, gates: list[Gate], load: Callable[[Gate], Load], tokens: int, now: float
    ) -> Block | None:
        """Return the first of the limits that a task with this estimate would exceed."""
        for gate in gates:
            if block := gate.block(load(gate), tokens, now):
                return block
        return None

    def charge(self, gates: list[Gate], tokens: int, now: float) -> float:
        """Charge one start, and return how long it must wait for every bucket to have room."""
        costs = [(gate.starts, 1) for gate in gates] + [(gate.tokens, tokens) for gate in gates]
        wait = max((bucket.wait(cost, now) for bucket, cost in costs if bucket), default=0.0)
        for bucket, cost in costs:
            if bucket:
                bucket.take(cost, now + wait)
        self._unsaved.update(gates)
        return wait

    def correct(self, lane: Lane, tokens: int, now: float) -> None:
        """Charge tokens that were used beyond the estimate, or refund those that were not."""
        for gate in self.gates(lane):
            if gate.tokens and tokens:
                gate.tokens.take(tokens, now)
                self._unsaved.add(gate)

    def take_unsaved(self) -> list[tuple[str, float, float]]:
        """Return the name, level and time of each bucket that has changed."""
        gates, self._unsaved = list(self._unsaved), set()
        return [(name, bucket.level, bucket.at) for name, bucket in self._buckets(gates)]

    def all_gates(self) -> list[Gate]:
        return list(self._gates.values())

    @staticmethod
    def _buckets(gates: list[Gate]) -> Iterator[tuple[str, Bucket]]:
        for gate in gates:
            if gate.starts:
                yield f"{gate.label} starts", gate.starts
            if gate.tokens:
                yield f"{gate.label} tokens", gate.tokens
