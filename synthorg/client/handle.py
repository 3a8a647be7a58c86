"""A submitted task, and waiting for its result."""

import logging
import math
import time
from collections.abc import Callable
from typing import Generic, TypeVar

from synthorg.client.watcher import SHORT_WAIT, Watcher
from synthorg.errors import Unavailable
from synthorg.tasks.errors import TaskCancelled, TaskFailed
from synthorg.tasks.views import Task

log = logging.getLogger(__name__)

T_co = TypeVar("T_co", covariant=True)


class TaskHandle(Generic[T_co]):
    """A task that has been submitted. `id` is all that is needed to find it again."""

    __slots__ = ("__weakref__", "_decode", "_watched", "_watcher", "id")

    def __init__(self, task_id: str, watcher: Watcher, decode: Callable[[bytes], T_co]) -> None:
        self.id = task_id
        self._watcher = watcher
        self._decode = decode
        self._watched = watcher.watch(task_id)

    def __repr__(self) -> str:
        return f"<TaskHandle {self.id}>"

    def get(self) -> Task:
        """Return the task as it is now."""
        return self._watcher.target.get(self.id)

    async def aget(self) -> Task:
        """Return the task as it is now."""
        return await self._watcher.target.aget(self.id)

    def cancel(self) -> Task:
        """Cancel the task, and return it."""
        return self._watcher.target.cancel(self.id)

    async def acancel(self) -> Task:
        """Cancel the task, and return it."""
        return await self._watcher.target.acancel(self.id)

    def result(self, timeout: float | None = None) -> T_co:
        """Wait for the result, also through an outage of the API.

        Raises `TaskFailed`, `TaskCancelled`, or after `timeout` seconds `TimeoutError`.
        """
        deadline, warned = _deadline(timeout), False
        while (outcome := self._watched.outcome) is None or outcome.status != "completed":
            try:
                if outcome is not None:
                    self._raise_if_ended(self.get())
                    continue
                self._watcher.poll(self._watched, deadline)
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
        return self._decode(bytes(outcome.result))

    async def aresult(self, timeout: float | None = None) -> T_co:
        """Like `result`. Concurrent calls share requests."""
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
        return self._decode(bytes(outcome.result))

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
