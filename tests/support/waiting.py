"""Waiting for a condition, with a deadline."""

import asyncio
import inspect
import time


def until(condition, timeout=30, what=None):
    """Return the condition's first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {timeout} s for {what or _source(condition)}"
        time.sleep(0.03)
    return value


async def eventually(condition, timeout=30, what=None):
    """Like `until`, on the event loop; the condition may be async."""
    deadline = time.monotonic() + timeout
    while True:
        value = condition()
        if value := await value if inspect.isawaitable(value) else value:
            return value
        assert time.monotonic() < deadline, f"waited {timeout} s for {what or _source(condition)}"
        await asyncio.sleep(0.01)


def _source(function):
    try:
        return inspect.getsource(function).strip()
    except (OSError, TypeError):
        return repr(function)
