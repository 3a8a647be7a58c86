"""Where submissions go and results come from: the API, a spool in front of it, or a test."""

import asyncio
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

from msgspec import Raw, Struct

from synthorg.tasks.record import Status
from synthorg.tasks.views import Task

#: How long past its caller's deadline an answer is waited for.
DEADLINE_GRACE = 1.0


class Entry(Struct, frozen=True, gc=False):
    """One submission, as the JSON that is sent."""

    id: str
    name: str
    body: bytes


class RawOutcome(Struct, gc=False):
    """A task's status, which is None if there is no such task, and its result as JSON."""

    id: str
    status: Status | None
    result: Raw


class Target(ABC):
    """All that handles need of a server. Unless overridden, async methods use a thread."""

    @abstractmethod
    def submit(self, entries: Sequence[Entry]) -> list[str]:
        """Accept all of the entries or none, and return their tasks' ids in order."""

    @abstractmethod
    def outcomes(
        self, ids: Sequence[str], wait: float, deadline: float = math.inf
    ) -> list[RawOutcome]:
        """Answer in order, once the first task is final or `wait` is over. It may stop short.

        The caller cannot wait long past `deadline`, which is by `time.monotonic`.
        """

    @abstractmethod
    def get(self, task_id: str) -> Task:
        """Return the task as it is now."""

    @abstractmethod
    def cancel(self, task_id: str) -> Task:
        """Cancel the task, and return it."""

    async def asubmit(self, entries: Sequence[Entry]) -> list[str]:
        return await asyncio.to_thread(self.submit, entries)

    async def aoutcomes(self, ids: Sequence[str], wait: float) -> list[RawOutcome]:
        # A thread cannot be cancelled, and the loop waits for it when it closes.
        return await asyncio.to_thread(self.outcomes, ids, min(wait, 1.0))

    async def aget(self, task_id: str) -> Task:
        return await asyncio.to_thread(self.get, task_id)

    async def acancel(self, task_id: str) -> Task:
        return await asyncio.to_thread(self.cancel, task_id)
