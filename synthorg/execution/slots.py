"""A process's slots. A run holds one, except while it waits for another task."""

import asyncio
from collections import deque
from collections.abc import Callable


class Slots:
    """Use it on the event loop. `on_change` is called when a waiting run frees or takes a slot."""

    def __init__(self, count: int, on_change: Callable[[], None]) -> None:
        self.count = count
        #: Slots that no run holds, and that no run is waiting to have back.
        self.free = count
        self._on_change = on_change
        self._resuming: deque[Slot] = deque()

    @property
    def held(self) -> int:
        return self.count - self.free

    def take(self) -> "Slot":
        self.free -= 1
        return Slot(self)

    def _give_back(self) -> None:
        # A run that has begun goes before any that has not.
        if self._resuming:
            self._resuming.popleft()._grant()
        else:
            self.free += 1


class Slot:
    """One run's slot."""

    __slots__ = ("_is_held", "_is_over", "_resumed", "_slots")

    def __init__(self, slots: Slots) -> None:
        self._slots = slots
        self._is_held = True
        self._is_over = False
        self._resumed: asyncio.Event | None = None

    def release(self) -> None:
        """Let another run have it for now. Doing so twice is harmless."""
        if self._is_held:
            self._is_held = False
            self._slots._give_back()
            self._slots._on_change()

    async def acquire(self) -> None:
        """Return once the run has a slot again, or is over."""
        if self._is_held or self._is_over:
            return
        if self._resumed is None:
            if self._slots.free > 0:
                self._slots.free -= 1
                self._is_held = True
                self._slots._on_change()
                return
            self._resumed = asyncio.Event()
            self._slots._resuming.append(self)
        await self._resumed.wait()

    def close(self) -> None:
        """The run is over."""
        self._is_over = True
        if self._is_held:
            self._is_held = False
            self._slots._give_back()
        elif self._resumed is not None:
            self._slots._resuming.remove(self)
            self._wake()

    def _grant(self) -> None:
        self._is_held = True
        self._wake()

    def _wake(self) -> None:
        resumed, self._resumed = self._resumed, None
        if resumed is not None:
            resumed.set()
