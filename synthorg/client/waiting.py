"""What a wait for a task does to the run that it is in. The executor supplies the run."""

import asyncio
import contextlib
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AbstractContextManager
from contextvars import ContextVar
from typing import Protocol, TypeVar
from weakref import WeakKeyDictionary, WeakSet

from synthorg.errors import PermanentError

T = TypeVar("T")


class Waiter(Protocol):
    """Gives up a run's slot while it waits."""

    def waiting(self) -> AbstractContextManager[None]:
        """Surround a wait that blocks."""

    def awaiting(self) -> AbstractAsyncContextManager[None]:
        """Surround a wait in a coroutine."""

    def call_until_stopped(self, call: Callable[[], T]) -> T:
        """Make a call that blocks, but raise `CancelledError` once the run is told to stop."""

    def interruptible(self) -> AbstractContextManager[None]:
        """Have the current asyncio task cancelled if the run is told to stop meanwhile."""


class _NoRun:
    def waiting(self) -> AbstractContextManager[None]:
        return contextlib.nullcontext()

    def awaiting(self) -> AbstractAsyncContextManager[None]:
        return contextlib.nullcontext()

    def call_until_stopped(self, call: Callable[[], T]) -> T:
        return call()

    def interruptible(self) -> AbstractContextManager[None]:
        return contextlib.nullcontext()


class HasWaiter(Protocol):
    """A run, which makes its waiter only if it waits."""

    def waiter(self) -> Waiter: ...


NO_RUN: Waiter = _NoRun()
current_run: ContextVar[HasWaiter | None] = ContextVar("synthorg_run", default=None)
#: The loops that workers run on.
worker_loops: WeakSet[asyncio.AbstractEventLoop] = WeakSet()
#: In single-process mode, the address of the API that the worker's loop also serves.
served_urls: WeakKeyDictionary[asyncio.AbstractEventLoop, str] = WeakKeyDictionary()
#: The loop that stands for a worker's in this context. The test harness borrows a test's own.
borrowed_loop: ContextVar[asyncio.AbstractEventLoop | None] = ContextVar(
    "synthorg_borrowed_loop", default=None
)


def current_waiter(fallback: HasWaiter | None = None) -> Waiter:
    run = current_run.get() or fallback
    return NO_RUN if run is None else run.waiter()


def is_on_worker_loop() -> bool:
    """Whether this thread runs a worker's loop. Other loops are their owners' to block."""
    loop = asyncio._get_running_loop()
    return loop is not None and (loop in worker_loops or loop is borrowed_loop.get())


def refuse_on_server_loop(url: str) -> None:
    """Raise if this thread runs the loop that would have to answer a request to `url`."""
    if (loop := asyncio._get_running_loop()) is not None and served_urls.get(loop) == url:
        raise PermanentError(
            "in single-process mode this call would block the event loop that has to answer it; "
            "await its async twin, such as `asubmit` for `submit`"
        )
