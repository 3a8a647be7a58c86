"""A worker's side of one isolated process. `isolated.py` is what runs in it."""

import asyncio
import contextlib
from collections.abc import Coroutine
from typing import Any

import psutil
from msgspec.structs import replace

from synthorg.errors import RequestError
from synthorg.execution import frames
from synthorg.execution.executor import Run
from synthorg.execution.launch import Launch
from synthorg.execution.outcomes import Failed, Outcome
from synthorg.runtime import pipes
from synthorg.runtime.processes import describe_exit
from synthorg.runtime.wakeup import cancel_and_wait
from synthorg.tasks.protocol import MAX_ERROR_CHARACTERS, Step
from synthorg.tasks.views import ErrorInfo

#: How long a process has for its shutdown hooks.
_CLOSING_SECONDS = 10


class IsolatedProcess:
    """It takes one run, or if it `is_pooled` one after another: `begin`, and then `finish`."""

    def __init__(self, launch: Launch, *, is_pooled: bool) -> None:
        self._launch = launch
        self._is_pooled = is_pooled
        self._run: Run | None = None
        self._outcome: Outcome | None = None
        self._relays: set[asyncio.Task[None]] = set()
        self._is_ending = False
        self._changed = asyncio.Event()
        #: Whether the handler of its latest run was called.
        self.has_begun = False
        self._process, self._pipe = pipes.spawn("synthorg.execution.isolated", frames.FromProcess)
        #: Done, with the return code, when the process and its children have gone.
        self.exited = asyncio.create_task(self._wait())
        self.exited.add_done_callback(lambda _exited: self._changed.set())
        self._pipe.listen(self._on_frame)

    @property
    def is_usable(self) -> bool:
        return not self._is_ending and self._process.returncode is None

    async def begin(self, run: Run, start_seconds: float) -> None:
        """Return when the handler is called, or when the process has ended before that."""
        self._run, self._outcome, self.has_begun = run, None, False
        run.interrupt = self._kill
        assignment = replace(run.assignment, timeout=None)
        self._pipe.send(
            frames.Job(
                self._launch, run.id, run.lease, assignment, *run.stored, self._is_pooled, True
            )
        )
        too_slow = run.recorder.loop.call_later(start_seconds, self._give_up, start_seconds)
        try:
            while not (self.has_begun or self.exited.done()):
                await self._next_change()
        finally:
            too_slow.cancel()

    async def finish(self) -> Outcome:
        """Unless the process can be used again, return only when it has gone, so that no retry
        overlaps it."""
        while not (self.exited.done() or (self._outcome is not None and self.is_usable)):
            await self._next_change()
        await cancel_and_wait(*self._relays)
        run, outcome, self._run, self._outcome = self._run, self._outcome, None, None
        if run is not None:
            run.interrupt = None
            if self.has_begun:
                run.end()
        if outcome is not None:
            return outcome
        lost = ErrorInfo("WorkerLost", f"its own process {describe_exit(self.exited.result())}")
        return Failed(lost, "worker_lost")

    def close(self) -> None:
        """Have it run its shutdown hooks and exit."""
        if not self._is_ending:
            self._is_ending = True
            if self._is_pooled:
                self._pipe.send(frames.Exit())
            timer = asyncio.get_running_loop().call_later(_CLOSING_SECONDS, self._kill)
            self.exited.add_done_callback(lambda _exited: timer.cancel())

    async def _next_change(self) -> None:
        self._changed.clear()
        try:
            await self._changed.wait()
        except asyncio.CancelledError:
            self._kill()
            raise

    async def _wait(self) -> int:
        try:
            return await self._process.wait()
        finally:
            self._is_ending = True
            self._process.kill()
            self._pipe.close()

    def _kill(self) -> None:
        self._is_ending = True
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

    def _on_frame(self, frame: frames.FromProcess) -> None:
        if (run := self._run) is None:
            return
        if isinstance(frame, frames.Begun):
            self.has_begun = True
            self._changed.set()
            run.begin()
        elif isinstance(frame, frames.Reported):
            run.recorder.report(frame.report)
        elif isinstance(frame, frames.StepDone):
            self._relay(self._store(run, frame.step))
        elif isinstance(frame, frames.ReleaseSlot):
            if run.slot is not None:
                run.slot.release()
        elif isinstance(frame, frames.AcquireSlot):
            self._relay(self._acquire_slot(run))
        elif isinstance(frame, Failed) and not self.has_begun:
            self._fail_to_start(frame.error)
        else:
            self._outcome = frame
            self._changed.set()
            run.end()
            if not self._is_pooled:
                self.close()

    def _relay(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        self._relays.add(task)
        task.add_done_callback(self._relays.discard)

    async def _acquire_slot(self, run: Run) -> None:
        if run.slot is not None:
            await run.slot.acquire()
        self._pipe.send(frames.SlotAcquired())

    async def _store(self, run: Run, step: Step) -> None:
        try:
            await run.recorder.store_step(run.id, step)
        except RequestError as error:
            self._pipe.send(frames.StepStored(step.name, str(error)))
        else:
            self._pipe.send(frames.StepStored(step.name, None))
