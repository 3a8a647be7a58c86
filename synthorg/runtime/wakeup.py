"""Sleeping until there is something to do."""

import asyncio
import math
from typing import Any


class Wakeup:
    """Wakes one waiter. A `set` while nobody waits makes the next wait return at once."""

    def __init__(self) -> None:
        self._is_set = False
        self._waiter: asyncio.Future[None] | None = None

    def set(self) -> None:
        self._is_set = True
        self._release()

    async def wait(self, timeout: float = math.inf) -> None:
        if not self._is_set:
            loop = asyncio.get_running_loop()
            self._waiter = loop.create_future()
            # uvloop's timers count whole milliseconds, and a shorter one would spin.
            timer = (
                None if timeout == math.inf else loop.call_later(max(timeout, 0.001), self._release)
            )
            try:
                await self._waiter
            finally:
                if timer is not None:
                    timer.cancel()
        self._is_set = False

    def _release(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)


async def cancel_and_wait(*tasks: asyncio.Task[Any]) -> None:
    """Cancel these tasks until they have ended: nats-py swallows an ill-timed cancellation."""
    while running := [task for task in tasks if task.cancel()]:
        await asyncio.wait(running, timeout=1.5)
