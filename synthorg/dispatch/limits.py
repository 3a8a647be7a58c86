"""Pauses, and limits per tier and per queue. The dispatcher consults them; a claim pays them."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from synthorg.config.routing import Limit, RoutingRules
from synthorg.dispatch.leases import Scope
from synthorg.dispatch.token_bucket import TokenBucket
from synthorg.tasks.names import Lane

#: A claim is granted this long before its bucket has room, and told to wait out the rest. The
#: trip through the broker then costs none of the rate, even with a burst of 1.
LEAD_SECONDS = 0.05


class Load(NamedTuple):
    """What is under a limiter: runs, and messages that are out and likely to become runs."""

    running: int = 0
    offered: int = 0
    offered_tokens: int = 0


class Block(NamedTuple):
    """The limit that has no room, and for how long; `math.inf` if a run must end first."""

    limiter: "Limiter"
    limit: str
    seconds: float

    def __str__(self) -> str:
        allowed = getattr(self.limiter.limit, self.limit)
        return f"{self.limit}: {self.limiter.label} is at its limit of {allowed:.15g}"


@dataclass(eq=False)
class Limiter:
    """The limits of one tier or one queue."""

    kind: str
    name: str
    limit: Limit
    starts: TokenBucket | None
    tokens: TokenBucket | None

    @property
    def label(self) -> str:
        return f"{self.kind} {self.name}"

    @property
    def dead_letters_excess(self) -> bool:
        return self.limit.on_limit == "dead_letter"

    @property
    def scope(self) -> Scope:
        return self.kind, self.name

    def block(self, load: Load, tokens: int, now: float) -> Block | None:
        most = self.limit.max_concurrent
        if most is not None and load.running + load.offered >= most:
            return Block(self, "max_concurrent", math.inf)
        if self.starts and (wait := self.starts.wait(load.offered + 1, now)) > LEAD_SECONDS:
            return Block(self, "per_minute", _until(self.starts, load.offered + 1, wait, now))
        # A task that can never fit is let through, for its claim to fail it.
        if self.tokens and tokens <= self.tokens.capacity:
            cost = load.offered_tokens + tokens
            if (wait := self.tokens.wait(cost, now)) > LEAD_SECONDS:
                return Block(self, "tokens_per_minute", _until(self.tokens, cost, wait, now))
        return None


def _until(bucket: TokenBucket, cost: float, wait: float, now: float) -> float:
    # A full bucket gains nothing by waiting: the messages that are out must be claimed first.
    full = cost > bucket.capacity and bucket.level_at(now) >= bucket.capacity
    return math.inf if full else wait - LEAD_SECONDS


class Limits:
    def __init__(self) -> None:
        self._limiters: dict[tuple[str, str], Limiter] = {}
        self._unsaved: set[Limiter] = set()
        self._paused: set[str] = set()

    def is_paused(self, queue: str) -> bool:
        return queue in self._paused

    def paused_queues(self) -> list[str]:
        return list(self._paused)

    def set_paused(self, queue: str, paused: bool) -> None:
        (self._paused.add if paused else self._paused.discard)(queue)

    def restore_paused(self, queues: Iterable[str]) -> None:
        self._paused = set(queues)

    def configure(
        self, rules: RoutingRules, now: float, saved: dict[str, tuple[float, float]]
    ) -> None:
        """Take up new rules. Buckets keep their levels, so a restart lets no burst through."""
        levels = saved | {
            name: (b.level_at(now), now) for name, b in self._buckets(self.all_limiters())
        }

        def bucket(
            name: str, capacity: float | None, per_minute: float | None
        ) -> TokenBucket | None:
            if capacity is None or per_minute is None:
                return None
            level, at = levels.get(name, (capacity, now))
            return TokenBucket(
                capacity, per_minute / 60, min(level, capacity), min(at, now + LEAD_SECONDS)
            )

        self._limiters = {}
        for kind, limits in (("tier", rules.rate_limits), ("queue", rules.queue_limits)):
            for name, limit in limits.items():
                most = limit.tokens_per_minute
                starts = bucket(f"{kind} {name} starts", limit.burst, limit.per_minute)
                tokens = bucket(f"{kind} {name} tokens", most, most)
                self._limiters[kind, name] = Limiter(kind, name, limit, starts, tokens)
        self._unsaved = set(self.all_limiters())

    def limiters(self, lane: Lane) -> list[Limiter]:
        if not self._limiters:
            return []
        found = (self._limiters.get(("tier", lane[1])), self._limiters.get(("queue", lane[0])))
        return [limiter for limiter in found if limiter is not None]

    def block(
        self, limiters: list[Limiter], load: Callable[[Limiter], Load], tokens: int, now: float
    ) -> Block | None:
        """Return the first of the limits that a task with this estimate would exceed."""
        for limiter in limiters:
            if block := limiter.block(load(limiter), tokens, now):
                return block
        return None

    def charge(self, limiters: list[Limiter], tokens: int, now: float) -> float:
        """Charge one start, and return how long it must wait for every bucket to have room."""
        costs = [(limiter.starts, 1) for limiter in limiters] + [
            (limiter.tokens, tokens) for limiter in limiters
        ]
        wait = max((bucket.wait(cost, now) for bucket, cost in costs if bucket), default=0.0)
        for bucket, cost in costs:
            if bucket:
                bucket.take(cost, now + wait)
        self._unsaved.update(limiters)
        return wait

    def correct(self, lane: Lane, tokens: int, now: float) -> None:
        """Charge tokens that were used beyond the estimate, or refund those that were not."""
        for limiter in self.limiters(lane):
            if limiter.tokens and tokens:
                limiter.tokens.take(tokens, now)
                self._unsaved.add(limiter)

    def take_unsaved(self) -> list[tuple[str, float, float]]:
        """Return the name, level and time of each bucket that has changed."""
        limiters, self._unsaved = list(self._unsaved), set()
        return [(name, bucket.level, bucket.at) for name, bucket in self._buckets(limiters)]

    def all_limiters(self) -> list[Limiter]:
        return list(self._limiters.values())

    @staticmethod
    def _buckets(limiters: list[Limiter]) -> Iterator[tuple[str, TokenBucket]]:
        for limiter in limiters:
            if limiter.starts:
                yield f"{limiter.label} starts", limiter.starts
            if limiter.tokens:
                yield f"{limiter.label} tokens", limiter.tokens
