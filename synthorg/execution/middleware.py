"""Running an app's middleware around a handler.

An async generator always runs on the event loop. A plain one runs where the handler does: for a
`def`, in its thread. Each layer sees the context variables that the layers outside it have set.
"""

import asyncio
import contextlib
import contextvars
import inspect
import queue
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from concurrent.futures import Future
from typing import Any

from synthorg.client.waiting import current_waiter
from synthorg.errors import PermanentError
from synthorg.execution.context import current_task
from synthorg.execution.definitions import HandlerDefinition, Middleware, is_async_generator

#: A value or an exception. A task or a future would change some exceptions, or die of them.
_Ending = tuple[Any, BaseException | None]
#: Makes a call in the handler's thread, from the loop.
_InThread = Callable[[Callable[[], Any]], Awaitable[Any]]


def with_middleware(
    layers: Sequence[Middleware],
    handler: HandlerDefinition,
    get_loop: Callable[[], asyncio.AbstractEventLoop],
) -> Callable[..., Any]:
    """Return a function of the handler's kind, to call in a run's context."""

    async def awaiting(*args: Any, **kwargs: Any) -> Any:
        return await _around_async(layers, lambda: handler.function(*args, **kwargs))

    def blocking(*args: Any, **kwargs: Any) -> Any:
        return _around_blocking(layers, lambda: handler.function(*args, **kwargs), get_loop())

    if not layers:
        return handler.function
    return awaiting if handler.is_async else blocking


async def _around_async(layers: Sequence[Middleware], call: Callable[[], Any]) -> Any:
    if not layers:
        return await call()
    return await _surround(layers[0], lambda: _around_async(layers[1:], call))


def _around_blocking(
    layers: Sequence[Middleware], call: Callable[[], Any], loop: asyncio.AbstractEventLoop
) -> Any:
    if not layers:
        value = call()
        # A plain decorator around `async def` hands on a coroutine, and the run is not over yet.
        return _run_on_loop(loop, lambda _: value) if inspect.iscoroutine(value) else value

    def inner() -> Any:
        return _around_blocking(layers[1:], call, loop)

    async def inner_here() -> Any:
        return inner()

    if is_async_generator(layers[0]):
        return _run_on_loop(loop, lambda in_thread: _surround(layers[0], lambda: in_thread(inner)))
    return _run_here(_surround(layers[0], inner_here))


async def _surround(middleware: Middleware, inner: Callable[[], Awaitable[Any]]) -> Any:
    generator = middleware(current_task())
    if not await _resume(generator, None, None):
        raise _misused(middleware, "returned before its `yield`, so the handler did not run")
    try:
        result = await inner()
    except BaseException as error:
        await _finish(middleware, generator, None, error)
        # Also if the middleware caught it: there is no result that the task could complete with.
        raise
    await _finish(middleware, generator, result, None)
    return result


async def _resume(generator: Any, value: Any, error: BaseException | None) -> bool:
    """Run a generator up to its next `yield`, and return whether there was one."""
    try:
        if inspect.isasyncgen(generator):
            await (generator.asend(value) if error is None else generator.athrow(error))
        elif error is None:
            generator.send(value)
        else:
            generator.throw(error)
    except (StopIteration, StopAsyncIteration):
        return False
    return True


async def _finish(
    middleware: Middleware, generator: Any, value: object, error: BaseException | None
) -> None:
    if await _resume(generator, value, error):
        if inspect.isasyncgen(generator):
            await generator.aclose()
        else:
            generator.close()
        raise _misused(middleware, "yielded twice; raise Retry to run the handler again")


def _misused(middleware: Middleware, problem: str) -> PermanentError:
    return PermanentError(f"the middleware {getattr(middleware, '__name__', middleware)} {problem}")


def _run_here(work: Coroutine[Any, Any, Any]) -> Any:
    """Run a coroutine that never suspends."""
    try:
        work.send(None)
    except StopIteration as ended:
        return ended.value
    raise AssertionError("plain middleware cannot suspend")


def _run_on_loop(
    loop: asyncio.AbstractEventLoop, make: Callable[[_InThread], Awaitable[Any]]
) -> Any:
    """Block until `make`'s work has ended on the loop, and meanwhile make its calls here."""
    calls: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
    interruptible = contextlib.ExitStack()

    async def in_thread(call: Callable[[], Any]) -> Any:
        # A thread cannot be interrupted, and the middleware must not end before it.
        interruptible.close()
        context, ended = contextvars.copy_context(), Future[_Ending]()
        ended.set_running_or_notify_cancel()
        calls.put(lambda: ended.set_result(context.run(_ending_of, call)))
        return _value_of(await asyncio.wrap_future(ended))

    async def work() -> _Ending:
        try:
            with interruptible:
                interruptible.enter_context(current_waiter().interruptible())
                return await make(in_thread), None
        except BaseException as error:
            return None, error

    working = asyncio.run_coroutine_threadsafe(work(), loop)
    working.add_done_callback(lambda _: calls.put(None))
    while call := calls.get():
        call()
    return _value_of(working.result())


def _ending_of(call: Callable[[], Any]) -> _Ending:
    try:
        return call(), None
    except BaseException as error:
        return None, error


def _value_of(ending: _Ending) -> Any:
    value, error = ending
    if error is not None:
        raise error
    return value
