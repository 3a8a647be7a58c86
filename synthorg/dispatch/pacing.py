"""When to let a stream of single submissions gather before their tasks go out.

A task that goes out alone costs a claim and an outcome of its own, each a request and a commit,
and its producer's next submission waits behind them. So while submissions come faster than they
complete, tasks go out together. A producer that waits for each result is never held up, and
neither is a backlog.
"""

import math

#: Submissions that are this close together are a stream.
STREAM_GAP = 0.01
GATHER_SECONDS = 0.025


class Pacing:
    def __init__(self) -> None:
        self._submitted_at = self._sent_at = self._stream_ends_at = -math.inf
        self._last_seq = 0

    def note_submission(self, seq: int, now: float) -> None:
        if now - self._submitted_at < STREAM_GAP:
            self._stream_ends_at = now + STREAM_GAP
        self._submitted_at, self._last_seq = now, seq

    def note_completion(self, seq: int) -> None:
        if seq >= self._last_seq:
            self._submitted_at = self._stream_ends_at = -math.inf

    def note_sent(self, now: float) -> None:
        """Tasks have gone out, by message or in a take."""
        self._sent_at = now

    def pause(self, now: float) -> float:
        """Return the seconds to wait before asking again. At 0, tasks may go out."""
        return max(0.0, min(self._stream_ends_at, self._sent_at + GATHER_SECONDS) - now)
