"""A submitted task, and waiting for its result."""

import logging
import math
import time
from collections.abc import Callable
from typing import Generic, Never, TypeVar

from synthorg.client import celery_names
from synthorg.client.inputs import Duration, as_seconds
from synthorg.client.target import RawOutcome
from synthorg.client.waiting import (
    NO_RUN,
    Waiter,
    current_run,
    current_waiter,
    is_on_worker_loop,
)
from synthorg.client.watcher import SHORT_WAIT, Watcher
from synthorg.errors import PermanentError, Unavailable
from synthorg.tasks.errors import TaskCancelled, TaskFailed
from synthorg.tasks.views import Task

log = logging.getLogger(__name__)

T_co = TypeVar("T_co", covariant=True)

_GET_TAKES_NOTHING = (
    "get() takes no arguments, and returns the task as it is now; "
    "to wait for its result, use result(timeout=...) or aresult"
)


@celery_names.pointing_from(celery_names.HANDLE)
class TaskHandle(Generic[T_co]):
    """A task that has been submitted. `id` is all that is needed to find it again."""

    __slots__ = ("__weakref__", "_decode", "_made_by", "_watched", "_watcher", "id")

    def __init__(self, task_id: str, watcher: Watcher, decode: Callable[[bytes], T_co]) -> None:
        self.id = task_id
        self._watcher = watcher
        self._decode = decode
        self._watched = watcher.watch(task_id)
        # For a wait in a thread of the handler's own, which does not have its context.
        self._made_by = current_run.get()

    def __repr__(self) -> str:
        return f"<TaskHandle {self.id}>"

    def get(self, *args: Never, **kwargs: Never) -> Task:
        """Return the task as it is now. `result` is what waits."""
        if args or kwargs:
            raise TypeError(_GET_TAKES_NOTHING)
        return self._watcher.target.get(self.id)

    async def aget(self, *args: Never, **kwargs: Never) -> Task:
        """Return the task as it is now. `result` is what waits."""
        if args or kwargs:
            raise TypeError(_GET_TAKES_NOTHING)
        return await self._watcher.target.aget(self.id)

    def cancel(self) -> Task:
        """Cancel the task, and return it."""
        return self._watcher.target.cancel(self.id)

    async def acancel(self) -> Task:
        """Cancel the task, and return it."""
        return await self._watcher.target.acancel(self.id)

    def result(self, timeout: Duration | None = None) -> T_co:
        """Wait for the result, also through an outage of the API.

        `timeout` is seconds or a `timedelta`. A handler gives up its slot while it waits. Raises
        `TaskFailed`, `TaskCancelled`, or after the timeout `TimeoutError`. On a worker's event
        loop it raises `PermanentError`: use `aresult` there.
        """
        if is_on_worker_loop():
            raise PermanentError(
                "result() would block the worker's event loop, and every task on it; "
                "use `await handle.aresult()`"
            )
        if (outcome := self._watched.outcome) is None or outcome.status != "completed":
            seconds = as_seconds(timeout)
            with (waiter := self._waiter(seconds)).waiting():
                outcome = self._wait(seconds, waiter)
        return self._decode(bytes(outcome.result))

    async def aresult(self, timeout: Duration | None = None) -> T_co:
        """Like `result`. Concurrent calls share requests."""
        if (outcome := self._watched.outcome) is None or outcome.status != "completed":
            seconds = as_seconds(timeout)
            async with self._waiter(seconds).awaiting():
                outcome = await self._await(seconds)
        return self._decode(bytes(outcome.result))

    def _waiter(self, timeout: float | None) -> Waiter:
        if timeout is not None and timeout <= 0:
            return NO_RUN
        return current_waiter(self._made_by)

    def _wait(self, timeout: float | None, waiter: Waiter) -> RawOutcome:
        deadline, warned = _deadline(timeout), False
        while (outcome := self._watched.outcome) is None or outcome.status != "completed":
            try:
                if outcome is not None:
                    self._raise_if_ended(self.get())
                    continue
                waiter.call_until_stopped(lambda: self._watcher.poll(self._watched, deadline))
            except Unavailable as outage:
                self._watched.outcome = None
                if time.monotonic() >= deadline:
                    raise self._timeout_error(timeout, outage) from None
                if not warned:
                    log.warning("still waiting for task %s: %s", self.id, outage)
                warned = True
                self._watcher.record_outage(outage)
            else:
                if self._watched.outcome is None and time.monotonic() >= deadline:
                    raise self._timeout_error(timeout)
        return outcome

    async def _await(self, timeout: float | None) -> RawOutcome:
        deadline = _deadline(timeout)
        while (outcome := self._watched.outcome) is None or outcome.status != "completed":
            try:
                if outcome is not None:
                    self._raise_if_ended(await self.aget())
                else:
                    await self._watcher.wait(self._watched, deadline)
            except Unavailable as outage:
                self._watched.outcome = None
                if time.monotonic() >= deadline - SHORT_WAIT:
                    raise self._timeout_error(timeout, outage) from None
            except TimeoutError:
                raise self._timeout_error(timeout) from None
        return outcome

    def _raise_if_ended(self, task: Task) -> None:
        """Raise what ended the task. A failed one may have been replayed since, and is awaited."""
        self._watched.outcome = None
        if task.status == "failed":
            raise TaskFailed(task)
        if task.status == "cancelled":
            raise TaskCancelled(task)

    def _timeout_error(
        self, timeout: float | None, outage: Unavailable | None = None
    ) -> TimeoutError:
        cause = f": {outage}" if outage else "; `synthorg task get` says what it is waiting on"
        return TimeoutError(f"task {self.id} had no result after {timeout:g} s{cause}")


def _deadline(timeout: float | None) -> float:
    if timeout is not None and math.isnan(timeout):
        raise ValueError("timeout: expected seconds or None")
    return math.inf if timeout is None else time.monotonic() + timeout
