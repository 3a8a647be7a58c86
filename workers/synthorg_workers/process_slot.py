"""One of a supervisor's `--workers`: a process that claims, and those that it has replaced."""

import time

from synthorg.runtime.wakeup import Alarm
from synthorg_workers.child import Bounds, Ward
from synthorg_workers.ipc import Orders

#: As many as the default slots, which so stay usable even with `--max-tasks 1`.
_MOST_PROCESSES = 16


class Place:
    """A retiring process may have a run that takes hours, or that waits for another task, so its
    successor starts at once. They share the slots: recycling never raises the concurrency."""

    def __init__(self, orders: Orders, bounds: Bounds) -> None:
        self._orders = orders
        self._bounds = bounds
        self._wards: list[Ward] = []
        self._alarm = Alarm()
        self._closed = False

    def start(self) -> Ward:
        self._wards.append(ward := Ward(self._orders, self._bounds, self._share))
        self._share()
        return ward

    def remove(self, ward: Ward) -> None:
        self._wards.remove(ward)
        self._share()

    def close(self) -> None:
        """No further process is wanted, so nothing waits for room any more."""
        self._closed = True
        self._alarm.ring()

    async def wait_until_vacant(self) -> None:
        while not all(ward.is_retiring for ward in self._wards):
            await self._alarm.wait()

    async def wait_for_room(self) -> None:
        while not self._closed and self._is_full():
            await self._alarm.wait()

    async def pause(self, seconds: float) -> None:
        """Return early when a process ends: it may have held what a start-up hook needs."""
        count, until = len(self._wards), time.monotonic() + seconds
        while not self._closed and len(self._wards) == count and time.monotonic() < until:
            await self._alarm.wait(until - time.monotonic())

    def _is_full(self) -> bool:
        most = self._bounds.max_memory
        if most and len(self._wards) > 1 and sum(ward.memory() for ward in self._wards) > most:
            return True
        return len(self._wards) >= _MOST_PROCESSES

    def _share(self) -> None:
        if self._wards and not (newest := self._wards[-1]).is_retiring:
            newest.keep_free(sum(ward.held for ward in self._wards[:-1]))
        self._alarm.ring()
