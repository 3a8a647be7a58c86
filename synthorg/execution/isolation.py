"""Running a task in a process of its own, which can be killed. `isolated.py` is its other half."""

import asyncio
from typing import Any

from msgspec import Raw, Struct
from msgspec.structs import replace

from synthorg import pipes
from synthorg.errors import RequestError
from synthorg.execution.executor import Run, cancel_this_task
from synthorg.execution.launch import Launch
from synthorg.execution.outcomes import Completed, Failed, HandedBack, Outcome
from synthorg.processes import describe_exit
from synthorg.tasks.protocol import Assignment, Report, Step
from synthorg.tasks.views import ErrorInfo
from synthorg.waking import cancel_and_wait

_STARTING_AT_ONCE = 4
#: How long a process that has reported its outcome has for its shutdown hooks.
_CLOSING_SECONDS = 10


class Job(Struct, tag=True):
    launch: Launch
    id: str
    lease: str
    given: Assignment
    steps: dict[str, Raw]
    dependency_results: list[Raw]


class StepStored(Struct, tag=True):
    name: str
    refusal: str | None


class Begun(Struct, tag=True):
    pass


class News(Struct, tag=True):
    report: Report


class StepDone(Struct, tag=True):
    step: Step


ToProcess = Job | StepStored
FromProcess = Begun | News | StepDone | Completed | Failed | HandedBack


class Isolator:
    def __init__(self, launch: Launch) -> None:
        self._launch = launch
        # After a crash every task of that process comes back isolated, all at once.
        self._starts = asyncio.Semaphore(_STARTING_AT_ONCE)

    async def __call__(self, run: Run) -> Outcome:
        """Return only when the process and its children have gone, so that no retry overlaps."""
        run.interrupt = cancel_this_task()
        async with self._starts:
            process = _Process(run, self._launch)
            await process.begun.wait()
        return await process.ended


class _Process:
    def __init__(self, run: Run, launch: Launch) -> None:
        self._run = run
        self._outcome: Outcome | None = None
        self._steps: set[asyncio.Task[Any]] = set()
        self._process, self._pipe = pipes.spawn("synthorg.execution.isolated", FromProcess)
        run.interrupt = self._process.kill
        #: Set when the handler is called, or when the process ends before that.
        self.begun = asyncio.Event()
        self.ended = asyncio.create_task(self._wait())
        self._pipe.listen(self._on_frame)
        self._pipe.send(
            Job(launch, run.id, run.lease, replace(run.given, timeout=None), *run.stored)
        )

    async def _wait(self) -> Outcome:
        try:
            code = await self._process.wait()
        finally:
            self._process.kill()
            self._pipe.close()
            self.begun.set()
            await cancel_and_wait(*self._steps)
        self._run.end()
        lost = ErrorInfo("WorkerLost", f"its own process {describe_exit(code)}")
        return self._outcome or Failed(lost, "worker_lost")

    def _on_frame(self, frame: FromProcess) -> None:
        if isinstance(frame, Begun):
            self.begun.set()
            self._run.begin()
        elif isinstance(frame, News):
            self._run.recorder.report(frame.report)
        elif isinstance(frame, StepDone):
            storing = asyncio.create_task(self._store(frame.step))
            self._steps.add(storing)
            storing.add_done_callback(self._steps.discard)
        else:
            self._outcome = frame
            self._run.end()
            timer = self._run.recorder.loop.call_later(_CLOSING_SECONDS, self._process.kill)
            self.ended.add_done_callback(lambda _ended: timer.cancel())

    async def _store(self, step: Step) -> None:
        try:
            await self._run.recorder.store_step(self._run.id, step)
        except RequestError as error:
            self._pipe.send(StepStored(step.name, str(error)))
        else:
            self._pipe.send(StepStored(step.name, None))
