"""Many coroutines wait for results through few requests.

The API answers once the first task of a request is final. So the waiters of one turn of the loop
form a group that follows its oldest task, and looks at the others now and then.
"""

import asyncio
import contextlib
import contextvars
import itertools
import logging
import time
from collections import OrderedDict

from synthorg.client.batcher import copy_error
from synthorg.client.target import RawOutcome, Target
from synthorg.errors import Unavailable
from synthorg.tasks.record import FINAL
from synthorg.tasks.validation import MAX_BATCH

log = logging.getLogger(__name__)

#: The longest wait of one request, which is under the idle limit of common proxies.
LONGEST_WAIT = 25.0
#: The pause between tries while the API is away.
OUTAGE_PAUSE = 0.25
FIRST_WINDOW = 64
#: One who has caught up with a long run of tasks pauses, rather than ask after every commit.
CAUGHT_UP_PAUSE = 0.025

_MAX_GROUPS = 64
_Waiter = asyncio.Future[RawOutcome]


def is_finished(outcome: RawOutcome) -> bool:
    return outcome.status is None or outcome.status in FINAL


def next_window(found: int) -> int:
    """How many tasks to ask about, when the last answer ended `found` waits."""
    return min(MAX_BATCH, FIRST_WINDOW + 2 * found)


def has_caught_up(answered: int, found: int) -> bool:
    return found > 0 and answered >= FIRST_WINDOW and found < answered


class Watcher:
    def __init__(self, target: Target) -> None:
        self._target = target
        self._groups: list[_Group] = []

    async def wait(self, task_id: str, timeout: float | None) -> RawOutcome:
        """Return the outcome of a task once it is final or known not to exist.

        At the timeout it raises `TimeoutError`, or `Unavailable` if the API is away.
        """
        group = self._group()
        waiter = group.join(task_id)
        try:
            async with asyncio.timeout(timeout):
                return await waiter
        except TimeoutError:
            if group.outage is not None:
                raise copy_error(group.outage) from None
            raise
        finally:
            group.leave(task_id, waiter)

    def _group(self) -> "_Group":
        if self._groups and self._groups[-1].is_forming:
            return self._groups[-1]
        self._groups = [group for group in self._groups if group.waiters]
        full = len(self._groups) >= _MAX_GROUPS
        if full and (shared := next((each for each in self._groups if each.shared), None)):
            return shared
        # A shared group takes in later arrivals, so none of its requests may wait for long.
        self._groups.append(_Group(self._target, shared=full))
        return self._groups[-1]


class _Group:
    def __init__(self, target: Target, *, shared: bool) -> None:
        self.waiters: OrderedDict[str, list[_Waiter]] = OrderedDict()
        self.outage: Unavailable | None = None
        self.shared = shared
        self._target = target
        self._started = False
        self._joined_at = time.monotonic()
        self._task = asyncio.create_task(self._run(), context=contextvars.Context())

    @property
    def is_forming(self) -> bool:
        return not self._started and not self._task.cancelling()

    def join(self, task_id: str) -> _Waiter:
        waiter: _Waiter = asyncio.get_running_loop().create_future()
        self.waiters.setdefault(task_id, []).append(waiter)
        self._joined_at = time.monotonic()
        return waiter

    def leave(self, task_id: str, waiter: _Waiter) -> None:
        with contextlib.suppress(KeyError, ValueError):
            self.waiters[task_id].remove(waiter)
            if not self.waiters[task_id]:
                del self.waiters[task_id]
        if not self.waiters:
            self._task.cancel()

    async def _run(self) -> None:
        self._started = True
        window, swept_to, swept_at = FIRST_WINDOW, 0, time.monotonic()
        while self.waiters:
            # A task behind a slow one is noticed within a tenth of the time it has taken.
            patience = min(max((time.monotonic() - self._joined_at) / 10, 0.02), 1.0)
            alone = len(self.waiters) == 1 and not self.shared
            try:
                found = await self._ask(0, window, LONGEST_WAIT if alone else patience)
                window = next_window(found)
                if len(self.waiters) > window and time.monotonic() - swept_at > max(patience, 0.25):
                    start = swept_to if window < swept_to < len(self.waiters) else window
                    swept_to = start + MAX_BATCH - await self._ask(start, MAX_BATCH, 0)
                    swept_at = time.monotonic()
            except Unavailable as error:
                if self.outage is None:
                    log.warning("still waiting for results: %s", error)
                self.outage = error
                await asyncio.sleep(OUTAGE_PAUSE)
            except Exception as error:
                self._fail(error)

    async def _ask(self, start: int, count: int, wait: float) -> int:
        ids = list(itertools.islice(self.waiters, start, start + count))
        outcomes = await self._target.aoutcomes(ids, wait)
        self.outage, found = None, 0
        for task_id, outcome in zip(ids, outcomes, strict=False):
            if is_finished(outcome):
                found += 1
                for waiter in self.waiters.pop(task_id, ()):
                    if not waiter.done():
                        waiter.set_result(outcome)
        # Even without a pause, a target that answers at once must not keep the loop to itself.
        await asyncio.sleep(CAUGHT_UP_PAUSE if has_caught_up(len(outcomes), found) else 0)
        return found

    def _fail(self, error: Exception) -> None:
        for waiter in itertools.chain.from_iterable(self.waiters.values()):
            if not waiter.done():
                waiter.set_exception(copy_error(error))
        self.waiters.clear()
