"""The threads that `def` handlers run in."""

import asyncio
import contextlib
import contextvars
import queue
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

_Job = tuple[contextvars.Context, Callable[[], Any], asyncio.Future[Any]]


class Threads:
    """As many threads as there are calls at once.

    Unlike those of `ThreadPoolExecutor`, they are not waited for at exit, and calls that end
    together wake the loop once.
    """

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._results: deque[tuple[asyncio.Future[Any], Any]] = deque()
        self._waking = False
        self._threads = self._calls = 0

    def run(self, call: Callable[[], T]) -> asyncio.Future[T]:
        """`call` must not raise. It sees a copy of the caller's context variables."""
        if self._calls == self._threads:
            name = f"handler-{self._threads}"
            threading.Thread(target=self._work, name=name, daemon=True).start()
            self._threads += 1
        self._calls += 1
        future = self._loop.create_future()
        self._jobs.put((contextvars.copy_context(), call, future))
        return future

    def close(self) -> None:
        for _ in range(self._threads):
            self._jobs.put(None)

    def _work(self) -> None:
        while job := self._jobs.get():
            self._results.append((job[2], job[0].run(job[1])))
            del job
            if not self._waking:
                self._waking = True
                with contextlib.suppress(RuntimeError):
                    self._loop.call_soon_threadsafe(self._settle)

    def _settle(self) -> None:
        # Cleared first, so that a result which comes meanwhile is seen here or wakes us again.
        self._waking = False
        while self._results:
            future, result = self._results.popleft()
            self._calls -= 1
            if not future.done():
                future.set_result(result)
