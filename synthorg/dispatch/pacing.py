"""When to let a stream of single submissions gather before their tasks are published.

A task that goes out alone costs a claim and an outcome of its own, each a request and a commit,
and its producer's next submission waits behind them. So while submissions come faster than they
complete, tasks go out together. A producer that waits for each result is never held up.
"""

import math

#: Submissions that are this close together are a stream.
STREAM_GAP = 0.01
GATHER_SECONDS = 0.025


class Pacing:
    def __init__(self) -> None:
        self._submitted_at = self._published_at = self._crowded_until = -math.inf

    def note_submission(self, now: float) -> None:
        if now - self._submitted_at < STREAM_GAP:
            self._crowded_until = now + STREAM_GAP
        self._submitted_at = now

    def note_completion(self) -> None:
        self._submitted_at = -math.inf

    def note_publish(self, now: float) -> None:
        self._published_at = now

    def pause(self, now: float) -> float:
        """Return the seconds to wait before publishing again."""
        if now >= self._crowded_until:
            return 0.0
        return max(0.0, self._published_at + GATHER_SECONDS - now)
