"""Calling users' code on daemon threads: `def` handlers, steps and agents."""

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


class ThreadPool:
    """As many threads as there are calls at once. Make it on the loop that will await them.

    Unlike those of `ThreadPoolExecutor`, a thread that hangs holds up no other call and no exit,
    and calls that end together wake the loop once.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._loop = asyncio.get_running_loop()
        self._jobs: deque[_Job] = deque()
        #: Each item wakes one idle thread, to work or, if it is false, to end.
        self._signals: queue.SimpleQueue[bool] = queue.SimpleQueue()
        self._is_signalled = False
        self._results: deque[tuple[asyncio.Future[Any], Any, BaseException | None]] = deque()
        self._waking = False
        self._threads = self._calls = 0

    def run(self, call: Callable[[], T]) -> asyncio.Future[T]:
        """Start a call, which sees a copy of the caller's context variables."""
        if self._calls == self._threads:
            name = f"{self._name}-{self._threads}"
            threading.Thread(target=self._work, name=name, daemon=True).start()
            self._threads += 1
        self._calls += 1
        future = self._loop.create_future()
        self._jobs.append((contextvars.copy_context(), call, future))
        self._wake_a_thread()
        return future

    def close(self) -> None:
        """Let each thread end once its call has."""
        for _ in range(self._threads):
            self._signals.put(False)

    def _wake_a_thread(self) -> None:
        # One at a time, each waking the next: a thread that does not block then makes many quick
        # calls in a row, and the others need not contend for the GIL.
        if not self._is_signalled:
            self._is_signalled = True
            self._signals.put(True)

    def _work(self) -> None:
        is_open = True
        while is_open:
            is_open = self._signals.get()
            self._is_signalled = False
            with contextlib.suppress(IndexError):
                while True:
                    self._call(*self._jobs.popleft())

    def _call(
        self, context: contextvars.Context, call: Callable[[], Any], future: asyncio.Future[Any]
    ) -> None:
        if self._jobs:
            self._wake_a_thread()
        try:
            self._results.append((future, context.run(call), None))
        except StopIteration as error:
            # An asyncio future refuses this one, and would then never be done.
            self._results.append((future, None, RuntimeError(f"the call raised {error!r}")))
        except BaseException as error:
            self._results.append((future, None, error))
        if not self._waking:
            self._waking = True
            with contextlib.suppress(RuntimeError):
                self._loop.call_soon_threadsafe(self._deliver_results)

    def _deliver_results(self) -> None:
        # Cleared first, so that a result which comes meanwhile is seen here or wakes us again.
        self._waking = False
        while self._results:
            future, result, error = self._results.popleft()
            self._calls -= 1
            if future.done():
                continue
            if error is None:
                future.set_result(result)
            else:
                future.set_exception(error)


def run_in_thread(call: Callable[[], T], name: str) -> asyncio.Future[T]:
    """Start one call on a thread of its own."""
    with contextlib.closing(ThreadPool(name)) as pool:
        return pool.run(call)
