"""How to wait for many results with few requests. This decides; `watcher.py` does the I/O.

The API answers once the first task of a request is final. So a request waits for the first pending
task, and asks about a window of the next ones. The window grows with the number of results that
come back. Awaited tasks beyond it are checked now and then, a batch at a time, by a sweep.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

from synthorg.client.target import RawOutcome
from synthorg.errors import Unavailable
from synthorg.tasks.record import FINAL
from synthorg.tasks.validation import MAX_BATCH

T = TypeVar("T")

#: The longest wait of one request, which is under the idle limit of common proxies.
_MAX_WAIT = 25.0
_MIN_WINDOW = 64
_MIN_SWEEP_INTERVAL = 0.25
_OUTAGE_PAUSE = 0.25
#: A caller that has caught up with a long run of tasks pauses, rather than ask after every commit.
_CAUGHT_UP_PAUSE = 0.025


class Poll(NamedTuple):
    """One request: which of the pending tasks it asks about, and how long the API may wait."""

    start: int
    stop: int
    wait: float

    def select(self, pending: Iterable[T]) -> list[T]:
        return list(itertools.islice(pending, self.start, self.stop))


class Poller:
    """Plans the requests for one ordered collection of pending tasks."""

    def __init__(self, now: float) -> None:
        #: Why the last request failed, if the API was unavailable.
        self.outage: Unavailable | None = None
        #: How many tasks the next request asks about.
        self.window = _MIN_WINDOW
        self._added_at = self._swept_at = self._paused_until = now
        self._swept_to = 0
        self._may_sweep = False

    def pause(self, now: float) -> float:
        """Return the seconds to let pass before the next request."""
        return max(0.0, self._paused_until - now)

    def next_poll(self, awaited: int, now: float, *, expect_more: bool = False) -> Poll:
        """Plan a request, when callers are waiting for the first `awaited` pending tasks.

        With `expect_more`, tasks may be added during the request, so it does not wait for long.
        """
        if awaited == 1 and not expect_more:
            return Poll(0, self.window, _MAX_WAIT)
        # A task behind a slow one is noticed within a tenth of the time it has taken.
        interval = min(max((now - self._added_at) / 10, 0.02), 1.0)
        sweep_due = self._may_sweep and now - self._swept_at > max(interval, _MIN_SWEEP_INTERVAL)
        if sweep_due and awaited > self.window:
            start = self._swept_to if self.window < self._swept_to < awaited else self.window
            return Poll(start, start + MAX_BATCH, 0)
        return Poll(0, self.window, interval)

    def record_added(self, now: float) -> None:
        self._added_at = now

    def record_response(
        self, poll: Poll, tasks: Sequence[T], outcomes: Sequence[RawOutcome], now: float
    ) -> list[tuple[T, RawOutcome]]:
        """Return the tasks that are final or unknown. The caller removes them from the pending."""
        finished = [
            (task, outcome)
            for task, outcome in zip(tasks, outcomes, strict=False)
            if outcome.status is None or outcome.status in FINAL
        ]
        self.outage, self._may_sweep = None, poll.start == 0
        if poll.start == 0:
            growth = 2 if len(finished) == len(outcomes) else 1
            self.window = min(MAX_BATCH, _MIN_WINDOW + growth * len(finished))
        else:
            self._swept_to, self._swept_at = poll.stop - len(finished), now
        if len(outcomes) >= _MIN_WINDOW and 0 < len(finished) < len(outcomes):
            self._paused_until = now + _CAUGHT_UP_PAUSE
        return finished

    def record_outage(self, error: Unavailable, now: float) -> None:
        self.outage, self._may_sweep = error, False
        self._paused_until = now + _OUTAGE_PAUSE
