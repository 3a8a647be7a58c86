"""Waiting for an event without raising, and setting one from another thread."""

import asyncio
import contextlib


async def wait_for_event(event: asyncio.Event, timeout: float | None) -> bool:
    """Return whether the event was set within `timeout` seconds."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout):
            await event.wait()
    return event.is_set()


def set_event_threadsafe(event: asyncio.Event, loop: asyncio.AbstractEventLoop) -> None:
    """Set an event that belongs to `loop`, which may be another thread's, or closed."""
    if asyncio.get_running_loop() is loop:
        event.set()
    else:
        with contextlib.suppress(RuntimeError):
            loop.call_soon_threadsafe(event.set)
