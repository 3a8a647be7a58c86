"""Waiting without raising, and working across threads."""

import asyncio
import contextlib
import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any


async def wait_for_event(event: asyncio.Event, timeout: float | None) -> bool:
    """Return whether the event was set within `timeout` seconds."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout):
            await event.wait()
    return event.is_set()


async def in_thread(function: Callable[..., Any], *args: object) -> Any:
    """Like `asyncio.to_thread`, for users' code: if it hangs, it holds up no pool and no exit."""
    outcome: Future[Any] = Future()
    outcome.set_running_or_notify_cancel()
    context = contextvars.copy_context()

    def run() -> None:
        try:
            outcome.set_result(context.run(function, *args))
        except StopIteration as error:  # which no asyncio future can carry
            outcome.set_exception(RuntimeError(repr(error)))
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="agent", daemon=True).start()
    return await asyncio.wrap_future(outcome)


def wake(event: asyncio.Event, loop: asyncio.AbstractEventLoop) -> None:
    """Set an event that belongs to `loop`, which may be another thread's, or closed."""
    if asyncio.get_running_loop() is loop:
        event.set()
    else:
        with contextlib.suppress(RuntimeError):
            loop.call_soon_threadsafe(event.set)
