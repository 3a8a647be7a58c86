"""A circuit breaker. The clock is passed in."""


class CircuitBreaker:
    """Opens after `failures` in a row. After `reset_seconds`, one more failure opens it again."""

    def __init__(self, failures: int, reset_seconds: float) -> None:
        self._threshold = failures
        self._reset_seconds = reset_seconds
        self._failures = 0
        self._open_until = 0.0

    def open_for(self, now: float) -> float:
        """Return the seconds until calls may be tried again; 0 if they may now."""
        return max(0.0, self._open_until - now)

    def succeeded(self) -> None:
        self._failures = 0
        self._open_until = 0.0

    def failed(self, now: float) -> bool:
        """Count a failure, and return whether it is the one that first opened the circuit."""
        self._failures += 1
        if self._failures >= self._threshold:
            self._open_until = now + self._reset_seconds
        return self._failures == self._threshold
