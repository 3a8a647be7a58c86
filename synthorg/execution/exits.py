"""Keeping `sys.exit()` in a task that a handler has made from ending the whole process."""

import asyncio
from typing import Any

from synthorg.execution.context import running


def contain_exits() -> None:
    """asyncio lets `SystemExit` out of any task and stops the loop, whoever is awaiting it."""
    asyncio.get_running_loop().set_task_factory(_make_task)


def _make_task(loop: asyncio.AbstractEventLoop, work: Any, **options: Any) -> asyncio.Task[Any]:
    if running.get() is None or not asyncio.iscoroutine(work):
        return asyncio.Task(work, loop=loop, **options)
    task = asyncio.Task(_contained(work), loop=loop, **options)
    # One that is cancelled before its first step would warn that it was never awaited.
    task.add_done_callback(lambda _task: work.close())
    return task


async def _contained(work: Any) -> Any:
    try:
        return await work
    except (SystemExit, KeyboardInterrupt) as error:
        raise RuntimeError(f"an asyncio task of the handler raised {error!r}") from error
