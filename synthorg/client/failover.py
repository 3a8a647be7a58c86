"""Which of the API's servers to use, and how long to wait for its response. Nothing here sends."""

from synthorg.client.calls import TIMEOUT
from synthorg.tasks.validation import MIB

#: How long a small request waits for one server while there is another to ask.
_FAILOVER_TIMEOUT = 5.0
#: For this long, a server that gave no response is the last choice.
_UNRESPONSIVE_SECONDS = 30.0


class Failover:
    """One of `count` servers is in use until it fails. They are known by their indexes.

    A frozen server must not hold a request that another could answer, so it is left after a short
    timeout. But it may only be slow. When it is tried again, or there is no better one, it gets the
    full timeout, which doubles each time that it runs out, up to `max_timeout`.
    """

    def __init__(self, count: int, max_timeout: float) -> None:
        self.current = 0
        self._max_timeout = max_timeout
        self._full_timeout = TIMEOUT
        self._unresponsive_until = [0.0] * count

    def timeout(self, index: int, body_bytes: int, now: float) -> float:
        """Return the timeout for a request that is safe to repeat."""
        if now >= self._unresponsive_until[index] and self._has_alternative(index, now):
            return min(self._full_timeout, _FAILOVER_TIMEOUT + body_bytes / MIB)
        return self._full_timeout

    def reset_timeout(self) -> None:
        self._full_timeout = TIMEOUT

    def record_no_response(self, index: int, waited: float, now: float) -> None:
        self._unresponsive_until[index] = now + _UNRESPONSIVE_SECONDS
        # By the time waited, so that requests which fail together double it only once.
        self._full_timeout = min(max(self._full_timeout, 2 * waited), self._max_timeout)
        self.leave(index)

    def record_error_response(self, index: int, now: float) -> None:
        self._unresponsive_until[index] = 0.0
        # One that responds at all, as during a takeover, is better than one that is frozen.
        if self._has_alternative(index, now):
            self.leave(index)

    def leave(self, index: int) -> None:
        # From the one that failed, so that many failures at once move on by one server only.
        self.current = (index + 1) % len(self._unresponsive_until)

    def _has_alternative(self, index: int, now: float) -> bool:
        return any(
            other != index and now >= until for other, until in enumerate(self._unresponsive_until)
        )
