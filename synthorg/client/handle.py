"""A submitted task, and waiting for its result."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Generic, TypeVar

from synthorg.client.target import DEADLINE_GRACE, RawOutcome
from synthorg.client.watcher import LONGEST_WAIT, OUTAGE_PAUSE, is_finished
from synthorg.errors import Unavailable
from synthorg.tasks.errors import TaskCancelled, TaskFailed
from synthorg.tasks.views import Task

if TYPE_CHECKING:
    from synthorg.client.producer import Producer

log = logging.getLogger(__name__)

T_co = TypeVar("T_co", covariant=True)

# A wait that is shorter than this could end before a shared request had been answered.
_SHORT_WAIT = 0.25


class TaskHandle(Generic[T_co]):
    """A task that has been submitted. `id` is all that is needed to find it again."""

    __slots__ = ("__weakref__", "_decode", "_outcome", "_place", "_producer", "id")

    def __init__(
        self, task_id: str, producer: "Producer", decode: Callable[[bytes], T_co], place: int
    ) -> None:
        self.id = task_id
        self._producer = producer
        self._decode = decode
        self._place = place
        self._outcome: RawOutcome | None = None

    def __repr__(self) -> str:
        return f"<TaskHandle {self.id}>"

    def get(self) -> Task:
        """Return the task as it is now."""
        return self._producer.target.get(self.id)

    async def aget(self) -> Task:
        """Return the task as it is now."""
        return await self._producer.target.aget(self.id)

    def cancel(self) -> Task:
        """Cancel the task, and return it."""
        return self._producer.target.cancel(self.id)

    async def acancel(self) -> Task:
        """Cancel the task, and return it."""
        return await self._producer.target.acancel(self.id)

    def result(self, timeout: float | None = None) -> T_co:
        """Wait for the result, also through an outage of the API.

        Raises `TaskFailed`, `TaskCancelled`, or after `timeout` seconds `TimeoutError`.
        """
        deadline, warned = _deadline(timeout), False
        while (outcome := self._outcome) is None or outcome.status != "completed":
            left = max(0.0, deadline - time.monotonic())
            try:
                if outcome is not None:
                    self._explain(self.get())
                    continue
                self._look(min(left, LONGEST_WAIT), deadline)
            except Unavailable as outage:
                if time.monotonic() >= deadline:
                    raise self._late(timeout, outage) from None
                if not warned:
                    log.warning("still waiting for task %s: %s", self.id, outage)
                warned = True
                time.sleep(min(left, OUTAGE_PAUSE))
            else:
                if self._outcome is None and time.monotonic() >= deadline:
                    raise self._late(timeout)
        return self._decode(bytes(outcome.result))

    async def aresult(self, timeout: float | None = None) -> T_co:
        """Like `result`. Concurrent calls share requests."""
        deadline = _deadline(timeout)
        while (outcome := self._outcome) is None or outcome.status != "completed":
            try:
                if outcome is not None:
                    self._explain(await self.aget())
                else:
                    self._note(await self._await_end(max(0.0, deadline - time.monotonic())))
            except Unavailable as outage:
                self._outcome = None
                if time.monotonic() >= deadline - _SHORT_WAIT:
                    raise self._late(timeout, outage) from None
            except TimeoutError:
                raise self._late(timeout) from None
        return self._decode(bytes(outcome.result))

    def _look(self, wait: float, deadline: float) -> None:
        """Ask about this task, and about those submitted around it, which are wanted next."""
        if (pause := min(wait, self._producer.next_look - time.monotonic())) > 0:
            time.sleep(pause)
            wait -= pause
        handles = [self, *self._producer.neighbours(self._place)]
        ids = [handle.id for handle in handles]
        outcomes = self._producer.target.outcomes(ids, wait, deadline)
        found = 0
        for handle, outcome in zip(handles, outcomes, strict=False):
            if is_finished(outcome):
                handle._note(outcome)
                found += 1
        self._producer.record_answer(len(outcomes), found)

    async def _await_end(self, left: float) -> RawOutcome:
        if left >= _SHORT_WAIT:
            watcher = self._producer.watchers.get()
            return await watcher.wait(self.id, None if left == math.inf else left)
        async with asyncio.timeout(left + DEADLINE_GRACE):
            [outcome] = await self._producer.target.aoutcomes([self.id], left)
        if not is_finished(outcome):
            raise TimeoutError
        return outcome

    def _note(self, outcome: RawOutcome) -> None:
        # Uncopied, a result would keep alive the whole answer that it came in.
        outcome.result = outcome.result.copy()
        self._outcome = outcome
        self._producer.forget(self._place)

    def _explain(self, task: Task) -> None:
        """Raise what ended the task. A failed one may have been replayed since, and is awaited."""
        self._outcome = None
        if task.status == "failed":
            raise TaskFailed(task)
        if task.status == "cancelled":
            raise TaskCancelled(task)

    def _late(self, timeout: float | None, outage: Unavailable | None = None) -> TimeoutError:
        cause = f": {outage}" if outage else "; `synthorg task get` says what it is waiting on"
        return TimeoutError(f"task {self.id} had no result after {timeout:g} s{cause}")


def _deadline(timeout: float | None) -> float:
    if timeout is not None and math.isnan(timeout):
        raise ValueError("timeout: expected seconds or None")
    return math.inf if timeout is None else time.monotonic() + timeout
