"""Running one task: resolve, validate, run, classify.

The same code serves a worker, an isolated process, single-process mode and `synthorg.testing`.
"""

import asyncio
import concurrent.futures
import inspect
import threading
import time
from collections.abc import Awaitable, Callable, Iterable
from types import CoroutineType
from typing import Any, Protocol, TypeVar

from msgspec import Raw
from msgspec.structs import replace

from synthorg import tracing
from synthorg.client.waiting import NO_RUN, Waiter, current_run, worker_loops
from synthorg.errors import InvalidRequest, TooLarge
from synthorg.execution import outcomes
from synthorg.execution.context import Recorder, TaskContext, running
from synthorg.execution.definitions import AppDefinition, HandlerDefinition, Isolation
from synthorg.execution.middleware import with_middleware
from synthorg.execution.outcomes import Completed, Failed, Outcome, StopReason
from synthorg.execution.slots import Slot
from synthorg.execution.waits import RunSlot, Waits
from synthorg.logs import log_context, reassert_logging
from synthorg.runtime.threads import ThreadPool
from synthorg.tasks.protocol import Assignment
from synthorg.tasks.views import ErrorInfo

T = TypeVar("T")

_making_waits = threading.Lock()


class Run:
    """One attempt in progress. Its timeout counts from `begin`, when the handler is called."""

    #: In an isolated process, what stands for the slot that its worker holds.
    relayed_slot: RunSlot | None = None
    _waits: Waits | None = None

    def __init__(
        self, task_id: str, lease: str, assignment: Assignment, recorder: Recorder
    ) -> None:
        self.id = task_id
        self.lease = lease
        self.assignment = assignment
        self.recorder = recorder
        self.context = TaskContext(task_id, lease, assignment, recorder)
        self.started_at = time.monotonic()
        self.stop_reason: StopReason | None = None
        #: Its slot, if a runner in this process started it.
        self.slot: Slot | None = None
        #: How to stop what the run is doing now. A thread cannot be stopped, and leaves it None.
        self.interrupt: Callable[[], object] | None = None
        #: What the handler raised, if it ran in this process.
        self.exception: BaseException | None = None
        #: Called at a stop; and, for a run with a timeout, at its beginning and from any thread at
        #: its end, with the seconds that it has or None.
        self.on_stop: Callable[[Run], None] | None = None
        self.on_deadline: Callable[[str, float | None], None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._deadline = 0.0
        self._ended = False

    @property
    def stored(self) -> tuple[dict[str, Raw], list[Raw]]:
        """The results of its earlier steps and of its dependencies."""
        return self.context._stored, self.context._needs

    @stored.setter
    def stored(self, results: tuple[dict[str, Raw], list[Raw]]) -> None:
        self.context._stored, self.context._needs = results

    def waiter(self) -> Waiter:
        """Return what its waits for other tasks go through, from any thread."""
        if self._ended:
            return NO_RUN
        with _making_waits:
            if self._waits is None:
                slot = self.slot or self.relayed_slot
                self._waits = Waits(self.recorder.loop, slot, self.context)
            return self._waits

    def stop(self, reason: StopReason) -> None:
        if self.stop_reason is None and not self._ended:
            self.stop_reason, self.context.cancelled = reason, True
            if self.interrupt is not None:
                self.interrupt()
            if self._waits is not None:
                self._waits.stop()
            if self.on_stop is not None:
                self.on_stop(self)

    def begin(self) -> None:
        if (timeout := self.assignment.timeout) is not None:
            self._deadline = time.monotonic() + timeout
            self._timer = self.recorder.loop.call_later(timeout, self.stop, "timeout")
            if self.on_deadline is not None:
                self.on_deadline(self.lease, timeout)

    def end(self) -> None:
        """The handler has returned. This is noted in its thread, as the loop may be blocked."""
        if self._timer is not None and not self._ended:
            if self.stop_reason is None and time.monotonic() > self._deadline:
                self.stop_reason = "timeout"
            if self.on_deadline is not None:
                self.on_deadline(self.lease, None)
        self._ended = True

    def conclude(self, outcome: Outcome) -> Outcome:
        self.interrupt = None
        self._ended = True
        if self._timer is not None:
            self._timer.cancel()
        if self.stop_reason is not None:
            return outcomes.stopped(self.stop_reason, self.assignment.timeout)
        return outcome


#: Runs a task in a process of its own. If its handler asks for none, None says to run it here.
Isolate = Callable[[Run, Isolation | None], Awaitable[Outcome | None]]


class Threads(Protocol):
    """Where `def` handlers are called."""

    def run(self, call: Callable[[], T]) -> Awaitable[T]: ...

    def close(self) -> None: ...


class Executor:
    """Without `isolate`, every handler runs in this process. Make it on the running loop."""

    def __init__(
        self, app: AppDefinition, isolate: Isolate | None = None, threads: Threads | None = None
    ) -> None:
        self._app = app
        self._isolate = isolate
        self._threads = threads or ThreadPool("handler")
        worker_loops.add(asyncio.get_running_loop())

    def close(self) -> None:
        self._threads.close()

    async def execute(self, run: Run) -> Outcome:
        """Await this in a task of its own. Whatever the handler does, it does not raise."""
        assignment = run.assignment
        if assignment.trace is None and not tracing.is_recording():
            return await self._conclude(run)
        tracing.share_provider()
        action = "isolate" if self._isolates(assignment) else "run"
        with tracing.continue_trace(
            f"{action} {assignment.name}", assignment.trace, _attributes(run)
        ) as span:
            # An isolated process continues from this span.
            run.assignment = replace(assignment, trace=dict(tracing.carrier() or {}) or None)
            outcome = await self._conclude(run)
            if span is not None and isinstance(outcome, Failed):
                error = outcome.error
                tracing.mark_failed(span, error.type, error.message, error.traceback)
            elif span is not None and run.stop_reason is not None:
                span.set_attribute("synthorg.stopped", run.stop_reason)
            return outcome

    def _isolates(self, assignment: Assignment) -> bool:
        handler = self._app.handlers.get(assignment.name)
        isolates = assignment.isolate or (handler is not None and handler.isolation is not None)
        return isolates and self._isolate is not None

    async def _conclude(self, run: Run) -> Outcome:
        try:
            outcome = await self._execute(run)
        except BaseException as error:
            run.end()
            run.exception = error
            outcome = outcomes.classify(error)
        return run.conclude(outcome)

    async def _execute(self, run: Run) -> Outcome:
        assignment = run.assignment
        if run.stop_reason is not None:
            return outcomes.HandedBack()
        handler = self._app.handlers.get(assignment.name)
        if handler is None:
            return Failed(
                ErrorInfo("UnknownHandler", f"the app has no handler {assignment.name!r}")
            )
        if self._isolate is not None and self._isolates(assignment):
            isolated = await self._isolate(run, handler.isolation)
            if isolated is not None:
                return isolated
        running.set(run.context)
        current_run.set(run)
        trace = {"trace_id": assignment.trace["traceparent"][3:35]} if assignment.trace else {}
        log_context.set({"task_id": run.id, "attempt": assignment.attempt, **trace})
        try:
            args, kwargs = handler.decode_arguments(assignment.args, assignment.kwargs)
        except InvalidRequest as error:
            run.exception = error
            return outcomes.invalid_value("InvalidArguments", "invalid_arguments", error)
        function = handler.function
        if self._app.middlewares:
            function = with_middleware(self._app.middlewares, handler, lambda: run.recorder.loop)
        run.begin()
        if handler.is_async:
            called = function(*args, **kwargs)
        else:
            run.interrupt = None
            called = await self._threads.run(
                lambda: _call_in_thread(run, handler, function, args, kwargs)
            )
            if not isinstance(called, CoroutineType):
                outcome: Outcome = called
                return outcome
            if run.stop_reason is not None:
                called.close()
                return outcomes.HandedBack()
        run.interrupt = cancel_this_task()
        try:
            value = await called
        except BaseException as error:
            if not _is_loop_closing(run, error):
                await _wait_for_steps(run)
            raise
        if run.stop_reason is not None:
            await _wait_for_steps(run)
        run.end()
        return _completed(run, handler, value)


def _is_loop_closing(run: Run, error: BaseException) -> bool:
    task = asyncio.current_task()
    cancelled = isinstance(error, asyncio.CancelledError) and task is not None and task.cancelling()
    return bool(cancelled) and run.stop_reason is None


async def _wait_for_steps(run: Run) -> None:
    """Wait for the threads of its steps, so that no retry overlaps them.

    Like a `def` handler, the run can no longer be interrupted, and is stuck if they go on.
    """
    run.interrupt = None
    for call in run.context._leave():
        await asyncio.wrap_future(call)


def _attributes(run: Run) -> dict[str, str | int | float]:
    assignment = run.assignment
    return {
        "messaging.system": "synthorg",
        "messaging.message.id": run.id,
        "messaging.destination.name": assignment.queue,
        "synthorg.tier": assignment.tier,
        "synthorg.attempt": assignment.attempt,
        "synthorg.age_seconds": max(0.0, time.time() - assignment.created_at),
    }


def cancel_this_task() -> Callable[[], object] | None:
    task = asyncio.current_task()
    return None if task is None else task.cancel


def _call_in_thread(
    run: Run,
    handler: HandlerDefinition,
    function: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
) -> Any:
    """Return an outcome, or what a plain decorator around `async def` hands on to be awaited."""
    try:
        value = function(*args, **kwargs)
        if isinstance(value, CoroutineType):
            return value
        if run.stop_reason is not None:
            concurrent.futures.wait(run.context._leave())
        run.end()
        return _completed(run, handler, value)
    except BaseException as error:
        concurrent.futures.wait(run.context._leave())
        run.end()
        run.exception = error
        return outcomes.classify(error)


def _completed(run: Run, handler: HandlerDefinition, value: object) -> Outcome:
    try:
        return Completed(Raw(handler._result.write(value)))
    except (InvalidRequest, TooLarge) as error:
        run.exception = error
        return outcomes.invalid_value("InvalidResult", "invalid_result", error)


async def run_hooks(
    hooks: Iterable[Callable[[], Any]],
    in_thread: Callable[[Callable[[], Any]], Awaitable[Any]] = asyncio.to_thread,
) -> None:
    """Call start-up or shutdown hooks in order.

    A plain one runs off the loop, like a `def` handler, so that it may block or run a loop.
    """
    for hook in hooks:
        is_async = inspect.iscoroutinefunction(hook)
        try:
            if inspect.isawaitable(result := hook() if is_async else await in_thread(hook)):
                await result
        finally:
            reassert_logging()
