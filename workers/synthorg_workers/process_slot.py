"""One of a supervisor's `--workers`: a process that claims, and those that it has replaced."""

import time

from synthorg.runtime.wakeup import Wakeup
from synthorg_workers.child import Child, ProcessLimits
from synthorg_workers.ipc import WorkerConfig

#: As many as the default slots, which so stay usable even with `--max-tasks 1`.
_MAX_PROCESSES = 16


class ProcessSlot:
    """A retiring process may have a run that takes hours, or that waits for another task, so its
    successor starts at once. They share the slots: recycling never raises the concurrency."""

    def __init__(self, worker_config: WorkerConfig, limits: ProcessLimits) -> None:
        self._config = worker_config
        self._limits = limits
        self._children: list[Child] = []
        self._wakeup = Wakeup()
        self._closed = False

    def start(self) -> Child:
        self._children.append(child := Child(self._config, self._limits, self._share))
        self._share()
        return child

    def remove(self, child: Child) -> None:
        self._children.remove(child)
        self._share()

    def close(self) -> None:
        """No further process is wanted, so nothing waits for room any more."""
        self._closed = True
        self._wakeup.set()

    async def wait_until_vacant(self) -> None:
        while not all(child.is_retiring for child in self._children):
            await self._wakeup.wait()

    async def wait_for_room(self) -> None:
        while not self._closed and self._is_full():
            await self._wakeup.wait()

    async def pause(self, seconds: float) -> None:
        """Return early when a process ends: it may have held what a start-up hook needs."""
        count, until = len(self._children), time.monotonic() + seconds
        while not self._closed and len(self._children) == count and time.monotonic() < until:
            await self._wakeup.wait(until - time.monotonic())

    def _is_full(self) -> bool:
        most = self._limits.max_memory
        if (
            most
            and len(self._children) > 1
            and sum(child.memory() for child in self._children) > most
        ):
            return True
        return len(self._children) >= _MAX_PROCESSES

    def _share(self) -> None:
        if self._children and not (newest := self._children[-1]).is_retiring:
            newest.reserve_slots(sum(child.held for child in self._children[:-1]))
        self._wakeup.set()
