"""Waiting for results, by blocking or by awaiting: the requests that a `Poller` plans."""

import asyncio
import contextlib
import contextvars
import itertools
import logging
import math
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar
from weakref import WeakValueDictionary

from synthorg.client.batcher import copy_error
from synthorg.client.per_loop import PerLoop
from synthorg.client.polling import Poller
from synthorg.client.target import DEADLINE_GRACE, RawOutcome, Target
from synthorg.errors import Unavailable

log = logging.getLogger(__name__)

T = TypeVar("T")

#: A wait that is shorter than this could end before a shared request had been answered.
SHORT_WAIT = 0.25

_MAX_GROUPS = 64
_Waiter = asyncio.Future[RawOutcome]


def poll_blocking(
    target: Target,
    poller: Poller,
    pending: Iterable[T],
    id_of: Callable[[T], str],
    *,
    awaited: int,
    deadline: float,
) -> list[tuple[T, RawOutcome]]:
    """Send the poller's next request, and return the tasks that have finished."""
    now = time.monotonic()
    if (pause := min(poller.pause(now), deadline - now)) > 0:
        time.sleep(pause)
        now = time.monotonic()
    poll = poller.next_poll(awaited, now)
    tasks, wait = poll.select(pending), max(0.0, min(poll.wait, deadline - now))
    try:
        outcomes = target.outcomes([id_of(task) for task in tasks], wait, deadline)
    except Unavailable as error:
        poller.record_outage(error, time.monotonic())
        raise
    return poller.record_response(poll, tasks, outcomes, time.monotonic())


async def _poll_async(
    target: Target,
    poller: Poller,
    pending: Iterable[str],
    *,
    awaited: int,
    expect_more: bool = False,
    max_wait: float = math.inf,
) -> list[tuple[str, RawOutcome]]:
    poll = poller.next_poll(awaited, time.monotonic(), expect_more=expect_more)
    ids = poll.select(pending)
    try:
        outcomes = await target.aoutcomes(ids, min(poll.wait, max_wait))
    except Unavailable as error:
        poller.record_outage(error, time.monotonic())
        raise
    return poller.record_response(poll, ids, outcomes, time.monotonic())


class WatchedTask:
    """Where a handle's outcome is kept, once any request has brought it."""

    __slots__ = ("__weakref__", "id", "index", "outcome")

    def __init__(self, task_id: str, index: int) -> None:
        self.id = task_id
        self.index = index
        self.outcome: RawOutcome | None = None


class Watcher:
    """Fetches the outcomes of one target's handles, for any thread and any event loop."""

    def __init__(self, target: Target) -> None:
        self.target = target
        self._indexes = itertools.count()
        self._pending: WeakValueDictionary[int, WatchedTask] = WeakValueDictionary()
        self._blocking_poller = Poller(time.monotonic())
        self._groups = PerLoop(lambda: _Groups(target))

    def watch(self, task_id: str) -> WatchedTask:
        task = WatchedTask(task_id, next(self._indexes))
        self._pending[task.index] = task
        return task

    def poll(self, task: WatchedTask, deadline: float) -> None:
        """Ask once about a task, and about those submitted around it, which are needed next."""
        for each, outcome in poll_blocking(
            self.target,
            self._blocking_poller,
            self._nearest(task),
            lambda each: each.id,
            awaited=1,
            deadline=deadline,
        ):
            self._store(each, outcome)

    def record_outage(self, error: Unavailable) -> None:
        """Make blocking waits pause, after a request other than a poll has failed."""
        self._blocking_poller.record_outage(error, time.monotonic())

    async def wait(self, task: WatchedTask, deadline: float) -> None:
        """Wait until a task has an outcome.

        At the deadline it raises `TimeoutError`, or `Unavailable` during an outage.
        """
        now = time.monotonic()
        left = max(0.0, deadline - now)
        if left >= SHORT_WAIT:
            group = self._groups.get().current()
            outcome = await group.wait(task.id, None if left == math.inf else left)
        else:
            async with asyncio.timeout(left + DEADLINE_GRACE):
                finished = await _poll_async(
                    self.target, Poller(now), [task.id], awaited=1, max_wait=left
                )
            if not finished:
                raise TimeoutError
            [(_, outcome)] = finished
        self._store(task, outcome)

    def _nearest(self, task: WatchedTask) -> Iterator[WatchedTask]:
        """Yield the task, then the pending ones after it, then those before it."""
        yield task
        if len(self._pending) > 1:
            index, window = task.index, self._blocking_poller.window
            after, before = range(index + 1, index + window), range(index - 1, index - window, -1)
            yield from filter(None, map(self._pending.get, itertools.chain(after, before)))

    def _store(self, task: WatchedTask, outcome: RawOutcome) -> None:
        # Uncopied, a result would keep alive the whole response that it came in.
        outcome.result = outcome.result.copy()
        task.outcome = outcome
        self._pending.pop(task.index, None)


class _Groups:
    """The waits that begin in one turn of an event loop form a group, which shares requests."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self._groups: list[_Group] = []

    def current(self) -> "_Group":
        if self._groups and self._groups[-1].is_forming:
            return self._groups[-1]
        self._groups = [group for group in self._groups if group.has_waiters]
        full = len(self._groups) >= _MAX_GROUPS
        if full and (shared := next((each for each in self._groups if each.shared), None)):
            return shared
        self._groups.append(_Group(self._target, shared=full))
        return self._groups[-1]


class _Group:
    """Waits that one poller serves. A `shared` group also takes in later arrivals."""

    def __init__(self, target: Target, *, shared: bool) -> None:
        self.shared = shared
        self._target = target
        self._waiters: OrderedDict[str, list[_Waiter]] = OrderedDict()
        self._poller = Poller(time.monotonic())
        self._started = False
        self._task = asyncio.create_task(self._run(), context=contextvars.Context())

    @property
    def is_forming(self) -> bool:
        return not self._started and not self._task.cancelling()

    @property
    def has_waiters(self) -> bool:
        return bool(self._waiters)

    async def wait(self, task_id: str, timeout: float | None) -> RawOutcome:
        waiter: _Waiter = asyncio.get_running_loop().create_future()
        self._waiters.setdefault(task_id, []).append(waiter)
        self._poller.record_added(time.monotonic())
        try:
            async with asyncio.timeout(timeout):
                return await waiter
        except TimeoutError:
            if self._poller.outage is not None:
                raise copy_error(self._poller.outage) from None
            raise
        finally:
            self._remove(task_id, waiter)

    def _remove(self, task_id: str, waiter: _Waiter) -> None:
        with contextlib.suppress(KeyError, ValueError):
            self._waiters[task_id].remove(waiter)
            if not self._waiters[task_id]:
                del self._waiters[task_id]
        if not self._waiters:
            self._task.cancel()

    async def _run(self) -> None:
        self._started = True
        while self._waiters:
            warned = self._poller.outage is not None
            try:
                await self._poll()
            except Unavailable as error:
                if not warned:
                    log.warning("still waiting for results: %s", error)
            except Exception as error:
                self._fail(error)
                return
            # Even without a pause, a target that answers at once must not keep the loop to itself.
            await asyncio.sleep(self._poller.pause(time.monotonic()))

    async def _poll(self) -> None:
        waiters = self._waiters
        for task_id, outcome in await _poll_async(
            self._target, self._poller, waiters, awaited=len(waiters), expect_more=self.shared
        ):
            for waiter in waiters.pop(task_id, ()):
                if not waiter.done():
                    waiter.set_result(outcome)

    def _fail(self, error: Exception) -> None:
        for waiter in itertools.chain.from_iterable(self._waiters.values()):
            if not waiter.done():
                waiter.set_exception(copy_error(error))
        self._waiters.clear()
