"""Choosing a process that can be killed for an isolated run: a new one, or one of the pool."""

import asyncio
import math
import time
from collections.abc import Callable
from typing import Any

from synthorg.execution.definitions import Isolation
from synthorg.execution.executor import Run, cancel_this_task
from synthorg.execution.isolated_process import IsolatedProcess
from synthorg.execution.launch import Launch
from synthorg.execution.outcomes import Failed, Outcome
from synthorg.logs import get_logger

log = get_logger("synthorg.worker")

_STARTING_AT_ONCE = 4
#: How long a retry after a crash waits for its own process, and for how long after a failure to
#: start one no other is tried.
_OPTIONAL_START_SECONDS = 60.0
#: How long such a retry has the worker process without the next, so that a crash shows whose it is.
_TURN_SECONDS = 10.0
#: How long a task waits for a busy process of the pool, before another is started.
_REUSE_SECONDS = 0.1


class Isolator:
    """`start_seconds` is for loading the app and its start-up hooks. `on_waiting` hears whether
    a lease's retry after a crash is still to begin, and so cannot be the cause of another. The pool
    keeps up to `pool_size` idle processes."""

    def __init__(
        self,
        launch: Launch,
        start_seconds: float,
        on_waiting: Callable[[str, bool], None] = lambda _lease, _waiting: None,
        *,
        pool_size: int,
    ) -> None:
        self._launch = launch
        self._start_seconds = start_seconds
        self._on_waiting = on_waiting
        self._pool_size = pool_size
        self._pool: set[IsolatedProcess] = set()
        self._idle: asyncio.LifoQueue[IsolatedProcess] = asyncio.LifoQueue()
        self._failed_at = -math.inf
        self._turns = asyncio.Lock()
        self._turn: tuple[asyncio.Task[Any], float] | None = None
        # After a crash every task of that process comes back isolated, all at once.
        self._starts = asyncio.Semaphore(_STARTING_AT_ONCE)

    async def __call__(self, run: Run, isolation: Isolation | None) -> Outcome | None:
        """Without an `isolation` of its handler's, the run is a retry after a crash."""
        run.interrupt = cancel_this_task()
        if isolation == "pool":
            return await self._run_in_pool(run)
        if isolation == "process":
            async with self._starts:
                process = await self._start(run, self._start_seconds)
            return await process.finish()
        self._on_waiting(run.lease, True)
        try:
            started = await self._start_if_possible(run)
            if started is None:
                await self._take_turn(run)
        finally:
            self._on_waiting(run.lease, False)
        return None if started is None else await started.finish()

    async def close(self) -> None:
        """Let the pool's idle processes run their shutdown hooks. The rest end with this one."""
        self._pool_size = 0
        while not self._idle.empty():
            self._idle.get_nowait().close()
        if closing := [each.exited for each in self._pool if not each.is_usable]:
            await asyncio.wait(closing)

    async def _run_in_pool(self, run: Run) -> Outcome:
        process = await self._reuse(run, 0)
        if process is None:
            async with self._starts:
                process = await self._reuse(run, _REUSE_SECONDS if self._pool else 0)
                process = process or await self._start(run, self._start_seconds, is_pooled=True)
        outcome = await process.finish()
        # Runs that wait for other tasks keep their processes, so there can be more than slots.
        if process.is_usable and self._idle.qsize() < self._pool_size:
            self._idle.put_nowait(process)
        else:
            process.close()
        return outcome

    async def _reuse(self, run: Run, seconds: float) -> IsolatedProcess | None:
        """Begin the run in an idle process, if there is one within so many seconds."""
        while seconds or not self._idle.empty():
            try:
                async with asyncio.timeout(seconds or None):
                    process = await self._idle.get()
            except TimeoutError:
                break
            if process.is_usable:
                await process.begin(run, self._start_seconds)
                if process.has_begun or run.stop_reason is not None:
                    return process
                # It died while it was idle, which is not this task's fault.
                run.interrupt = cancel_this_task()
        return None

    async def _start(self, run: Run, seconds: float, *, is_pooled: bool = False) -> IsolatedProcess:
        process = IsolatedProcess(self._launch, is_pooled=is_pooled)
        if is_pooled:
            self._pool.add(process)
            process.exited.add_done_callback(lambda _exited: self._pool.discard(process))
        await process.begin(run, seconds)
        return process

    async def _start_if_possible(self, run: Run) -> IsolatedProcess | None:
        """A start-up hook may take what only one process can have, such as a port or a GPU."""
        async with self._starts:
            if time.monotonic() < self._failed_at + _OPTIONAL_START_SECONDS:
                return None
            process = await self._start(run, min(self._start_seconds, _OPTIONAL_START_SECONDS))
            if process.has_begun or run.stop_reason is not None:
                return process
            self._failed_at = time.monotonic()
        outcome = await process.finish()
        cause = outcome.error.message[:300] if isinstance(outcome, Failed) else None
        log.warning("retries after a crash run in this process instead of their own", cause=cause)
        return None if run.stop_reason is None else process

    async def _take_turn(self, run: Run) -> None:
        run.interrupt = cancel_this_task()
        async with self._turns:
            if self._turn is not None:
                before, until = self._turn
                await asyncio.wait([before], timeout=max(0.0, until - time.monotonic()))
            if (task := asyncio.current_task()) is not None:
                self._turn = task, time.monotonic() + _TURN_SECONDS
