"""Giving a process's main thread to its event loop and to blocking calls in turn."""

import asyncio
import contextvars
import threading
from collections import deque
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


class MainThread:
    """Signal handlers, and some libraries, work only on the main thread. So both coroutines and
    blocking calls get it, and for the length of a call the loop turns on another thread."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._calls: deque[tuple[contextvars.Context, Callable[[], Any], asyncio.Future[Any]]]
        self._calls = deque()

    def serve(self, main: Coroutine[Any, Any, T]) -> T:
        """Run a coroutine to its end. Call this on the main thread."""
        task = self._loop.create_task(main)
        task.add_done_callback(lambda _task: self._loop.stop())
        while not task.done():
            self._loop.run_forever()
            while self._calls:
                self._call(*self._calls.popleft())
        return task.result()

    def run(self, call: Callable[[], T]) -> asyncio.Future[T]:
        """From the loop, start a call, which sees a copy of the caller's context variables."""
        future = self._loop.create_future()
        self._calls.append((contextvars.copy_context(), call, future))
        if threading.current_thread() is threading.main_thread():
            self._loop.stop()
        return future

    def close(self) -> None:
        """There is no thread to end."""

    def _call(
        self, context: contextvars.Context, call: Callable[[], T], future: asyncio.Future[T]
    ) -> None:
        turning = threading.Thread(target=self._loop.run_forever, name="event-loop", daemon=True)
        turning.start()
        failure: BaseException | None = None
        try:
            result = context.run(call)
        except StopIteration as error:
            # An asyncio future refuses this one.
            failure = RuntimeError(f"the call raised {error!r}")
        except BaseException as error:
            failure = error
        self._loop.call_soon_threadsafe(self._loop.stop)
        turning.join()
        if future.done():
            return
        if failure is None:
            future.set_result(result)
        else:
            future.set_exception(failure)
