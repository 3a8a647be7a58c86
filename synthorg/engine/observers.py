"""Telling observers of commits, without ever waiting for them."""

import asyncio
import inspect
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from synthorg.engine.state import Change
from synthorg.logs import get_logger
from synthorg.runtime.wakeup import Wakeup
from synthorg.tasks.record import DeadLetterRecord, EventGroup

log = get_logger(__name__)

_MAX_PENDING = 50_000


@dataclass(frozen=True)
class Commit:
    """What one transaction changed: each task before and after, None where it did not exist.

    If `missed` is set, earlier commits were dropped for this observer, which should read what
    it needs from the store.
    """

    changes: list[Change] = field(default_factory=list)
    events: list[EventGroup] = field(default_factory=list)
    letters: list[DeadLetterRecord] = field(default_factory=list)
    has_outbox_messages: bool = False
    missed: bool = False


Observer = Callable[[Commit], Awaitable[None] | None]


class ObserverQueue:
    """One observer's commits, in order and bounded, with a task of its own to deliver them."""

    def __init__(self, observer: Observer) -> None:
        self._observer = observer
        self._commits: deque[Commit] = deque()
        self._pending = 0
        self._wake = Wakeup()
        self._task = asyncio.create_task(self._deliver(), name="observer")
        self._closing = False

    def post(self, commit: Commit) -> None:
        if self._pending > _MAX_PENDING:
            log.warning("an observer is too slow and misses commits", observer=self._name)
            self._commits, self._pending = deque([Commit(missed=True)]), 1
        self._commits.append(commit)
        self._pending += len(commit.changes) + 1
        self._wake.set()

    async def close(self, timeout: float) -> None:
        self._closing = True
        self._wake.set()
        await asyncio.wait([self._task], timeout=timeout)
        self._task.cancel()

    @property
    def _name(self) -> str:
        return getattr(self._observer, "__qualname__", type(self._observer).__name__)

    async def _deliver(self) -> None:
        while self._commits or not self._closing:
            if not self._commits:
                await self._wake.wait()
                continue
            commit = self._commits.popleft()
            self._pending -= len(commit.changes) + 1
            try:
                if (result := self._observer(commit)) is not None and inspect.isawaitable(result):
                    await result
            except Exception:
                log.exception("an observer failed", observer=self._name)
