"""Bounds on the bytes of requests and answers that the server holds at once.

A request that finds no room waits unread, so TCP holds its sender back.
"""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncIterator

from synthorg.errors import Unavailable
from synthorg.tasks.validation import MIB

#: A body up to this size needs no room. The HTTP server buffers as much for any connection.
SMALL = 64 * 1024

_MEDIUM = MIB
_LONGEST_WAIT = 60.0
#: While others wait, a transfer may fall this many seconds behind this many bytes a second.
_GRACE_SECONDS = 5.0
_SLOWEST_RATE = 256 * 1024
_CHECK_SECONDS = 1.0


class Reservation:
    """Room in a budget, until it is released."""

    def __init__(self, budget: "ByteBudget", size: int) -> None:
        self.size = size
        self._budget = budget
        self._grace = _GRACE_SECONDS
        self._timeout: asyncio.Timeout | None = None

    def resize(self, size: int) -> None:
        """Correct the size to that of what is already in memory, which may overdraw the budget."""
        change, self.size = size - self.size, size
        self._budget.charge(change)

    def release(self) -> None:
        self.resize(0)

    @contextlib.asynccontextmanager
    async def transferring(self) -> AsyncIterator[None]:
        """Raise `TimeoutError` if the peer is too slow while others wait for its room."""
        async with asyncio.timeout(None) as self._timeout:
            self._grace = _GRACE_SECONDS
            self._budget.transfers.add(self)
            try:
                yield
            finally:
                self._budget.transfers.discard(self)

    def note_progress(self, size: int) -> None:
        self._grace = min(_GRACE_SECONDS, self._grace + size / _SLOWEST_RATE)

    def note_others_waited(self, seconds: float) -> None:
        self._grace -= seconds
        if self._grace <= 0 and self._timeout is not None and not self._timeout.expired():
            self._timeout.reschedule(0)


class ByteBudget:
    """Gives room in the order in which it was asked for."""

    def __init__(self, capacity: int, longest_wait: float = _LONGEST_WAIT) -> None:
        self.transfers: set[Reservation] = set()
        self._capacity = capacity
        self._longest_wait = longest_wait
        self._used = 0
        self._waiting: deque[tuple[int, asyncio.Future[Reservation]]] = deque()
        self._check: asyncio.TimerHandle | None = None

    def try_reserve(self, size: int) -> Reservation | None:
        return self._take(size) if not self._waiting and self._fits(size) else None

    async def reserve(self, size: int) -> Reservation:
        """Wait for room. Raises `Unavailable` if none comes for a long time."""
        if reservation := self.try_reserve(size):
            return reservation
        granted: asyncio.Future[Reservation] = asyncio.get_running_loop().create_future()
        self._waiting.append((size, granted))
        self._plan_check()
        try:
            await asyncio.wait([granted], timeout=self._longest_wait)
        except asyncio.CancelledError:
            self._give_up(size, granted)
            raise
        if granted.done():
            return granted.result()
        self._give_up(size, granted)
        message = f"other large requests left no room for {self._longest_wait:g} s; try again"
        raise Unavailable(message, code="server_busy")

    def charge(self, size: int) -> None:
        self._used += size
        while self._waiting and self._fits(self._waiting[0][0]):
            wanted, granted = self._waiting.popleft()
            granted.set_result(self._take(wanted))

    def _fits(self, size: int) -> bool:
        return self._used + size <= self._capacity or not self._used

    def _take(self, size: int) -> Reservation:
        self._used += size
        return Reservation(self, size)

    def _give_up(self, size: int, granted: asyncio.Future[Reservation]) -> None:
        if granted.done():
            granted.result().release()
        else:
            self._waiting.remove((size, granted))
            self.charge(0)

    def _plan_check(self) -> None:
        if self._waiting and self._check is None:
            self._check = asyncio.get_running_loop().call_later(_CHECK_SECONDS, self._check_pace)

    def _check_pace(self) -> None:
        # Checks are counted, not timed, so that the server's own stall counts against no peer.
        self._check = None
        for transfer in self.transfers if self._waiting else ():
            transfer.note_others_waited(_CHECK_SECONDS)
        self._plan_check()


class SizedBudgets:
    """Two budgets, so that bodies up to 1 MiB never wait behind larger ones."""

    def __init__(self, large: int) -> None:
        self._medium = ByteBudget(16 * MIB)
        self._large = ByteBudget(large)

    def for_size(self, size: int) -> ByteBudget:
        return self._medium if size <= _MEDIUM else self._large


class Budgets:
    """Workers have their own, so that running tasks can finish however much is submitted."""

    def __init__(self) -> None:
        self.requests = SizedBudgets(48 * MIB)
        self.worker_requests = SizedBudgets(32 * MIB)
        self.answers = SizedBudgets(48 * MIB)
