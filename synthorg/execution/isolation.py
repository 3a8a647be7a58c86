"""Running a task in a process of its own, which can be killed. `isolated.py` is its other half."""

import asyncio
import contextlib
import math
import time
from collections.abc import Callable
from typing import Any

import psutil
from msgspec import Raw, Struct
from msgspec.structs import replace

from synthorg.errors import RequestError
from synthorg.execution.executor import Run, cancel_this_task
from synthorg.execution.launch import Launch
from synthorg.execution.outcomes import Completed, Failed, HandedBack, Outcome
from synthorg.logs import get_logger
from synthorg.runtime import pipes
from synthorg.runtime.processes import describe_exit
from synthorg.runtime.wakeup import cancel_and_wait
from synthorg.tasks.protocol import MAX_ERROR_CHARACTERS, Assignment, Report, Step
from synthorg.tasks.views import ErrorInfo

log = get_logger("synthorg.worker")

_STARTING_AT_ONCE = 4
#: How long a retry after a crash waits for its own process, and for how long after a failure to
#: start one no other is tried.
_OPTIONAL_START_SECONDS = 60.0
#: How long such a retry has the worker process without the next, so that a crash shows whose it is.
_TURN_SECONDS = 10.0
#: How long a process that has reported its outcome has for its shutdown hooks.
_CLOSING_SECONDS = 10


# After an upgrade in place, a running worker starts processes of the new version. So tags and
# field names on the pipe never change, and a new field has a default.
class Job(Struct, tag=True, rename={"assignment": "given"}):
    launch: Launch
    id: str
    lease: str
    assignment: Assignment
    steps: dict[str, Raw]
    dependency_results: list[Raw]


class StepStored(Struct, tag=True):
    name: str
    refusal: str | None


class Begun(Struct, tag=True):
    pass


class Reported(Struct, tag="News"):
    report: Report


class StepDone(Struct, tag=True):
    step: Step


ToProcess = Job | StepStored
FromProcess = Begun | Reported | StepDone | Completed | Failed | HandedBack


class Isolator:
    """`start_seconds` is for loading the app and its start-up hooks. `on_waiting` hears whether
    a lease's retry after a crash is still to begin, and so cannot be the cause of another."""

    def __init__(
        self,
        launch: Launch,
        start_seconds: float,
        on_waiting: Callable[[str, bool], None] = lambda _lease, _waiting: None,
    ) -> None:
        self._launch = launch
        self._start_seconds = start_seconds
        self._on_waiting = on_waiting
        self._failed_at = -math.inf
        self._turns = asyncio.Lock()
        self._turn: tuple[asyncio.Task[Any], float] | None = None
        # After a crash every task of that process comes back isolated, all at once.
        self._starts = asyncio.Semaphore(_STARTING_AT_ONCE)

    async def __call__(self, run: Run, required: bool) -> Outcome | None:
        """Return only when the process and its children have gone, so that no retry overlaps."""
        run.interrupt = cancel_this_task()
        if required:
            async with self._starts:
                process = await self._start(run, self._start_seconds)
            return await process.ended
        self._on_waiting(run.lease, True)
        try:
            started = await self._start_if_possible(run)
            if started is None:
                await self._take_turn(run)
        finally:
            self._on_waiting(run.lease, False)
        return None if started is None else await started.ended

    async def _start(self, run: Run, seconds: float) -> "_Process":
        process = _Process(run, self._launch, seconds)
        await process.settled.wait()
        return process

    async def _start_if_possible(self, run: Run) -> "_Process | None":
        """A start-up hook may take what only one process can have, such as a port or a GPU."""
        async with self._starts:
            if time.monotonic() < self._failed_at + _OPTIONAL_START_SECONDS:
                return None
            process = await self._start(run, min(self._start_seconds, _OPTIONAL_START_SECONDS))
            if process.has_begun or run.stop_reason is not None:
                return process
            self._failed_at = time.monotonic()
        outcome = await process.ended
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


class _Process:
    def __init__(self, run: Run, launch: Launch, start_seconds: float) -> None:
        self._run = run
        self._outcome: Outcome | None = None
        self._steps: set[asyncio.Task[Any]] = set()
        self._process, self._pipe = pipes.spawn("synthorg.execution.isolated", FromProcess)
        run.interrupt = self._kill
        self.has_begun = False
        self._too_slow = run.recorder.loop.call_later(start_seconds, self._give_up, start_seconds)
        #: Set when the handler is called, or when the process ends before that.
        self.settled = asyncio.Event()
        self.ended = asyncio.create_task(self._wait())
        self._pipe.listen(self._on_frame)
        self._pipe.send(
            Job(launch, run.id, run.lease, replace(run.assignment, timeout=None), *run.stored)
        )

    async def _wait(self) -> Outcome:
        try:
            code = await self._process.wait()
        finally:
            self._process.kill()
            self._pipe.close()
            self._too_slow.cancel()
            self.settled.set()
            await cancel_and_wait(*self._steps)
        if self.has_begun:
            self._run.end()
        lost = ErrorInfo("WorkerLost", f"its own process {describe_exit(code)}")
        return self._outcome or Failed(lost, "worker_lost")

    def _kill(self) -> None:
        # A child in a session of its own, as a browser often is, has left the process group.
        family: list[psutil.Process] = []
        if self._process.returncode is None:
            with contextlib.suppress(psutil.Error):
                family = psutil.Process(self._process.pid).children(recursive=True)
        self._process.kill()
        for member in family:
            with contextlib.suppress(psutil.Error):
                member.kill()

    def _give_up(self, seconds: float) -> None:
        self._fail_to_start(ErrorInfo("StartupError", f"it was not ready after {seconds:g} s"))

    def _fail_to_start(self, error: ErrorInfo) -> None:
        message = (
            "the task's own process, which loads the app and runs its start-up hooks again, "
            f"could not start: {error.message}"
        )
        self._outcome = Failed(replace(error, message=message[:MAX_ERROR_CHARACTERS]))
        self._kill()

    def _on_frame(self, frame: FromProcess) -> None:
        if isinstance(frame, Begun):
            self.has_begun = True
            self._too_slow.cancel()
            self.settled.set()
            self._run.begin()
        elif isinstance(frame, Reported):
            self._run.recorder.report(frame.report)
        elif isinstance(frame, StepDone):
            storing = asyncio.create_task(self._store(frame.step))
            self._steps.add(storing)
            storing.add_done_callback(self._steps.discard)
        elif isinstance(frame, Failed) and not self.has_begun:
            self._fail_to_start(frame.error)
        else:
            self._outcome = frame
            self._run.end()
            timer = self._run.recorder.loop.call_later(_CLOSING_SECONDS, self._kill)
            self.ended.add_done_callback(lambda _ended: timer.cancel())

    async def _store(self, step: Step) -> None:
        try:
            await self._run.recorder.store_step(self._run.id, step)
        except RequestError as error:
            self._pipe.send(StepStored(step.name, str(error)))
        else:
            self._pipe.send(StepStored(step.name, None))
