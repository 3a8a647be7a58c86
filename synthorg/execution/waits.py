"""A run's waits for other tasks, during which it gives up its slot."""

import asyncio
import concurrent.futures
import contextlib
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from concurrent.futures import Future
from typing import Any, Protocol, TypeVar

from synthorg.client.waiting import is_on_worker_loop
from synthorg.execution.context import TaskContext

T = TypeVar("T")

# A branch (an asyncio task or a thread) that goes on while others still wait keeps the slot until
# it ends or waits again. But it may itself be waiting for one of those branches, whose child needs
# the slot, so there is a limit. A thread's end cannot be seen, and it always uses all of its own.
_TASK_HOLD_SECONDS = 1.0
_THREAD_HOLD_SECONDS = 0.1


class RunSlot(Protocol):
    """A `Slot`, or what stands for it in an isolated process."""

    def release(self) -> None: ...

    async def acquire(self) -> None: ...


class _Lender:
    """Decides when the slot is given up. Use it on the runner's loop."""

    def __init__(self, slot: RunSlot | None) -> None:
        self._slot = slot
        self._waiting = self._resuming = 0
        self._holders: dict[object, asyncio.TimerHandle] = {}
        self._is_lent = False
        self._acquiring: asyncio.Task[None] | None = None

    def begin(self, branch: object) -> None:
        self._waiting += 1
        self.let_go(branch)

    async def end(self, branch: object, hold_seconds: float, context: TaskContext) -> bool:
        """Return once the run has a slot, with whether other branches are still waiting."""
        self._waiting -= 1
        self._resuming += 1
        try:
            await self._take_back(context)
            if self._waiting:
                loop = asyncio.get_running_loop()
                self._holders[branch] = loop.call_later(hold_seconds, self.let_go, branch)
            else:
                while self._holders:
                    self._holders.popitem()[1].cancel()
            return bool(self._waiting)
        finally:
            self._resuming -= 1
            self._lend()

    def let_go(self, branch: object) -> None:
        if (timer := self._holders.pop(branch, None)) is not None:
            timer.cancel()
        self._lend()

    def _lend(self) -> None:
        is_needed = self._resuming or self._holders or not self._waiting
        if self._slot is not None and not self._is_lent and not is_needed:
            self._is_lent = True
            self._slot.release()

    async def _take_back(self, context: TaskContext) -> None:
        # A run that was told to stop only unwinds, which must not wait.
        if self._slot is None or not self._is_lent or context.cancelled:
            return
        # In a task of its own, since a slot that was asked for comes even if nobody waits for it.
        acquiring = self._acquiring = self._acquiring or asyncio.Task(self._acquire(self._slot))
        try:
            await asyncio.shield(acquiring)
        except asyncio.CancelledError:
            # After its own `asyncio.timeout`, the handler goes on, and so needs the slot too.
            if not context.cancelled:
                await asyncio.shield(acquiring)
            raise

    async def _acquire(self, slot: RunSlot) -> None:
        await slot.acquire()
        self._is_lent, self._acquiring = False, None
        self._lend()


class Waits:
    """The `Waiter` of one run, for any thread and any event loop. `loop` is the runner's."""

    def __init__(
        self, loop: asyncio.AbstractEventLoop, slot: RunSlot | None, context: TaskContext
    ) -> None:
        self._loop = loop
        self._context = context
        self._lender = _Lender(slot)
        self._stopped: Future[Any] = Future()
        self._interruptible: list[asyncio.Task[Any]] = []

    def stop(self) -> None:
        """End the waits, since the run was told to stop."""
        self._stopped.set_result(None)
        for task in list(self._interruptible):
            with contextlib.suppress(RuntimeError):
                task.get_loop().call_soon_threadsafe(self._cancel, task)

    @contextlib.contextmanager
    def waiting(self) -> Iterator[None]:
        branch = threading.get_ident()
        self._loop.call_soon_threadsafe(self._lender.begin, branch)
        try:
            yield
        finally:
            if not self._loop.is_closed():
                ending = self._lender.end(branch, _THREAD_HOLD_SECONDS, self._context)
                self._until_stopped(asyncio.run_coroutine_threadsafe(ending, self._loop))

    @contextlib.asynccontextmanager
    async def awaiting(self) -> AsyncIterator[None]:
        # On a worker's loop, the handler's own task is cancelled. No one else would end a wait in
        # a loop that a `def` runs for itself.
        with contextlib.nullcontext() if is_on_worker_loop() else self.interruptible():
            branch = asyncio.current_task()
            self._on_loop(self._lender.begin, branch)
            try:
                yield
            finally:
                if await self._end(branch) and branch is not None:
                    branch.add_done_callback(lambda _: self._on_loop(self._lender.let_go, branch))

    @contextlib.contextmanager
    def interruptible(self) -> Iterator[None]:
        task = asyncio.current_task()
        assert task is not None
        self._interruptible.append(task)
        try:
            self._raise_if_stopped()
            yield
        finally:
            self._interruptible.remove(task)

    def call_until_stopped(self, call: Callable[[], T]) -> T:
        self._raise_if_stopped()
        done: Future[T] = Future()

        def make_call() -> None:
            try:
                done.set_result(call())
            except BaseException as error:
                done.set_exception(error)

        threading.Thread(target=make_call, name="synthorg-wait", daemon=True).start()
        return self._until_stopped(done)

    async def _end(self, branch: object) -> bool:
        if self._loop.is_closed():
            return False
        ending = self._lender.end(branch, _TASK_HOLD_SECONDS, self._context)
        if asyncio.get_running_loop() is self._loop:
            return await ending
        ended = asyncio.run_coroutine_threadsafe(ending, self._loop)
        return await asyncio.shield(asyncio.wrap_future(ended))

    def _on_loop(self, call: Callable[[object], None], branch: object) -> None:
        if asyncio.get_running_loop() is self._loop:
            call(branch)
        elif not self._loop.is_closed():
            self._loop.call_soon_threadsafe(call, branch)

    def _cancel(self, task: asyncio.Task[Any]) -> None:
        if task in self._interruptible:
            task.cancel()

    def _until_stopped(self, future: Future[T]) -> T:
        if not self._context.cancelled:
            concurrent.futures.wait([future, self._stopped], return_when="FIRST_COMPLETED")
        self._raise_if_stopped()
        return future.result()

    def _raise_if_stopped(self) -> None:
        if self._context.cancelled:
            raise asyncio.CancelledError("the run was told to stop while it waited for a task")
