"""Settle a task's options: from the request, else its handler, else the settings."""

from typing import NamedTuple

from synthorg.config.model import QueueSettings
from synthorg.config.routing import RoutingRules
from synthorg.errors import did_you_mean
from synthorg.tasks.names import DEFAULT_QUEUE, DEFAULT_TIER
from synthorg.tasks.submission import PRIORITIES, Options
from synthorg.tasks.validation import invalid

_NO_OPTIONS = Options()


class Route(NamedTuple):
    queue: str
    tier: str
    priority: int
    max_attempts: int
    timeout: float | None
    backoff: float


class Router:
    def __init__(self, rules: RoutingRules, defaults: QueueSettings) -> None:
        self.rules = rules
        self._defaults = defaults

    def route(
        self, name: str, requested: Options, handler: Options | None, tokens: int = 0
    ) -> Route:
        """Refuses an unknown tier, and an estimate of tokens that no minute has room for."""
        handler = handler or _NO_OPTIONS
        self.check_tier(requested.tier)
        tier = self.rules.tier_overrides.get(name) or requested.tier or handler.tier
        self.check_tier(tier)
        backoff = handler.backoff if requested.backoff is None else requested.backoff
        route = Route(
            requested.queue or handler.queue or DEFAULT_QUEUE,
            tier or DEFAULT_TIER,
            PRIORITIES.index(requested.priority or handler.priority or "normal"),
            requested.max_attempts or handler.max_attempts or self._defaults.max_deliver,
            requested.timeout or handler.timeout,
            self._defaults.backoff_seconds if backoff is None else backoff,
        )
        if tokens:
            self.check_tokens(route.queue, route.tier, tokens)
        return route

    def check_tier(self, tier: str | None) -> None:
        tiers = self.rules.tiers
        if tier is not None and tier not in tiers:
            problem = f"{tier!r} is not one of the tiers ({', '.join(tiers)})"
            raise invalid("tier", problem + did_you_mean(tier, tiers), "unknown_tier")

    def check_tokens(self, queue: str, tier: str, tokens: int) -> None:
        for scope, limit in (
            (f"tier {tier}", self.rules.rate_limits.get(tier)),
            (f"queue {queue}", self.rules.queue_limits.get(queue)),
        ):
            if limit and limit.tokens_per_minute and tokens > limit.tokens_per_minute:
                raise invalid(
                    "tokens",
                    f"{tokens} can never fit the tokens_per_minute of {scope}, "
                    f"which is {limit.tokens_per_minute}",
                    "exceeds_token_limit",
                )
