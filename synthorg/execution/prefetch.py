"""How many tasks a process takes ahead of its slots, and how its supervisor knows which began."""

import mmap
from collections import deque

#: A handler whose runs take less than this is short, and only such tasks are taken ahead.
SHORT_SECONDS = 0.025
#: A process takes ahead what its slots can run in this long,
_HORIZON = 0.1
#: and at most so many times what it has just finished in that long.
_GROWTH = 4
#: A task that has waited this long for a slot goes back to the server.
MAX_WAIT_SECONDS = 0.25
MAX_AHEAD = 2000

_BEGUN, _ENDED = 1, 2
_CELLS = 4 * MAX_AHEAD
FLAGS_BYTES = 2 * _CELLS


class RunLengths:
    """The measured length of each handler's runs. Times are by `time.monotonic`."""

    def __init__(self) -> None:
        self._means: dict[str, float] = {}
        self._period_end = 0.0
        self._finished = self._finished_before = 0
        #: The number and the total length of short runs, in which each period counts half as
        #: much as the next.
        self._runs = self._seconds = 0.0

    def record(self, name: str, seconds: float, now: float) -> None:
        mean = self._means.get(name, seconds)
        self._means[name] = mean + (seconds - mean) / 4
        if seconds < SHORT_SECONDS:
            if now >= self._period_end:
                self._turn_period(now)
            self._finished += 1
            self._runs += 1
            self._seconds += seconds

    def note_overrun(self, name: str, seconds: float) -> None:
        """A run that is still going has kept others waiting."""
        self._means[name] = max(seconds, self._means.get(name, 0))
        self._finished = self._finished_before = 0

    def short_handlers(self) -> list[str]:
        return [name for name, mean in self._means.items() if mean < SHORT_SECONDS]

    def ahead(self, slots: int, now: float) -> int:
        if now >= self._period_end:
            self._turn_period(now)
        finished = max(self._finished, self._finished_before)
        if not finished:
            return 0
        fit = int(slots * _HORIZON * self._runs / max(self._seconds, 1e-9))
        return min(MAX_AHEAD, _GROWTH * finished, max(finished, fit))

    def _turn_period(self, now: float) -> None:
        self._finished_before = self._finished if now < self._period_end + _HORIZON else 0
        self._finished, self._period_end = 0, now + _HORIZON
        self._runs, self._seconds = self._runs / 2, self._seconds / 2


class StartFlags:
    """Two bytes for each task that waits for a slot, in memory that the supervisor shares.

    The process sets one when the task begins and ends. The supervisor sets the other to take the
    task back. Each writes its own before it reads the other's, so a task that is taken back never
    begins. A frame on the pipe for each start would cost more than a short task does.
    """

    def __init__(self, descriptor: int) -> None:
        self._bytes = mmap.mmap(descriptor, FLAGS_BYTES)
        # The longest free goes first, since the supervisor hears of a release a little later.
        self._free = deque(range(_CELLS))

    @property
    def available(self) -> int:
        return len(self._free)

    def allocate(self) -> int | None:
        if not self._free:
            return None
        cell = self._free.popleft()
        self._bytes[cell] = self._bytes[_CELLS + cell] = 0
        return cell

    def release(self, cell: int) -> None:
        self._free.append(cell)

    def begin(self, cell: int) -> bool:
        """Note that the task begins, unless it has been taken back."""
        self._bytes[cell] = _BEGUN
        if self._bytes[_CELLS + cell]:
            self._bytes[cell] = 0
            return False
        return True

    def end(self, cell: int) -> None:
        self._bytes[cell] = _ENDED

    def has_ended(self, cell: int) -> bool:
        return self._bytes[cell] == _ENDED

    def has_begun(self, cell: int) -> bool:
        return bool(self._bytes[cell])

    def revoke(self, cell: int) -> None:
        """`has_begun` is final only a moment after this, when each side sees the other's write."""
        self._bytes[_CELLS + cell] = 1

    def close(self) -> None:
        self._bytes.close()
