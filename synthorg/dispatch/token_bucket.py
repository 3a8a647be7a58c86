"""A token bucket."""

from dataclasses import dataclass


@dataclass
class TokenBucket:
    """Holds `level` at time `at`, and fills by `rate` a second up to `capacity`.

    The level goes below zero when more was used than estimated. `at` may lie a moment ahead,
    when a start was granted in advance; the same straight line then gives the level now.
    """

    capacity: float
    rate: float
    level: float
    at: float

    def level_at(self, now: float) -> float:
        return min(self.capacity, self.level + (now - self.at) * self.rate)

    def wait(self, cost: float, now: float) -> float:
        """Seconds until it has gathered `cost`."""
        return max(0.0, (cost - self.level_at(now)) / self.rate)

    def take(self, cost: float, now: float) -> None:
        """Take `cost`, whether or not it is there. A negative cost is a refund."""
        self.level = min(self.capacity, self.level_at(now) - cost)
        self.at = now
