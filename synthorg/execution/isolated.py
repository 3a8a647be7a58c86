"""The process that runs isolated tasks, one at a time. `isolated_process.py` starts it."""

import asyncio
import os
import signal

from synthorg.errors import Conflict
from synthorg.execution import frames, outcomes
from synthorg.execution.definitions import AppDefinition
from synthorg.execution.executor import Executor, Run, run_hooks
from synthorg.execution.exits import contain_exits
from synthorg.execution.frames import Job, ToProcess
from synthorg.execution.main_thread import MainThread
from synthorg.logs import get_logger
from synthorg.runtime import pipes
from synthorg.runtime.processes import exit_now, flush_output, new_loop
from synthorg.tasks.protocol import Report, Step

log = get_logger("synthorg.worker")


class _Relay:
    """The recorder and the slot of one isolated run: the worker passes everything on."""

    def __init__(self, pipe: pipes.Pipe[ToProcess]) -> None:
        self.loop = asyncio.get_running_loop()
        self._pipe = pipe
        self._storing: dict[str, asyncio.Future[str | None]] = {}
        self._acquired = asyncio.Event()
        self._is_over = False

    def report(self, report: Report) -> None:
        self._send(frames.Reported(report))

    async def store_step(self, task_id: str, step: Step) -> None:
        refusal: str | None = "the run is over"
        if not self._is_over:
            stored = self._storing.setdefault(step.name, self.loop.create_future())
            self._send(frames.StepDone(step))
            refusal = await asyncio.shield(stored)
        if refusal:
            raise Conflict(refusal, code="stale_lease")

    def release(self) -> None:
        self._send(frames.ReleaseSlot())

    async def acquire(self) -> None:
        if not self._is_over:
            self._acquired.clear()
            self._send(frames.AcquireSlot())
            await self._acquired.wait()

    def receive(self, frame: frames.StepStored | frames.SlotAcquired) -> None:
        if isinstance(frame, frames.SlotAcquired):
            self._acquired.set()
        elif (stored := self._storing.pop(frame.name, None)) is not None:
            stored.set_result(frame.refusal)

    def close(self) -> None:
        """What the handler has left running must not speak for the next run."""
        self._is_over = True
        self._acquired.set()
        while self._storing:
            self._storing.popitem()[1].set_result("the run is over")

    def _send(self, frame: object) -> None:
        if not self._is_over:
            self._pipe.send_now(frame)


class _Host:
    def __init__(self, pipe: pipes.Pipe[ToProcess], app: AppDefinition, thread: MainThread) -> None:
        self._pipe = pipe
        self._app = app
        self._thread = thread
        self._orders: asyncio.Queue[Job | frames.Exit] = asyncio.Queue()
        self._relay: _Relay | None = None

    async def serve(self, order: Job | frames.Exit) -> None:
        contain_exits()
        await run_hooks(self._app.startup_hooks, self._thread.run)
        executor = Executor(self._app, threads=self._thread)
        self._pipe.listen(self._on_frame)
        while isinstance(order, Job):
            await self._perform(executor, order)
            order = await self._orders.get() if order.is_pooled else frames.Exit()
        try:
            await run_hooks(self._app.shutdown_hooks, self._thread.run)
        except Exception:
            log.exception("a shutdown hook failed")
        exit_now(0)

    async def _perform(self, executor: Executor, job: Job) -> None:
        relay = self._relay = _Relay(self._pipe)
        run = Run(job.id, job.lease, job.assignment, relay)
        run.stored = job.steps, job.dependency_results
        run.relayed_slot = relay if job.lends_slot else None
        self._pipe.send_now(frames.Begun())
        outcome = await asyncio.create_task(executor.execute(run))
        relay.close()
        flush_output()
        self._pipe.send_now(outcome)

    def _on_frame(self, frame: ToProcess) -> None:
        if isinstance(frame, Job | frames.Exit):
            self._orders.put_nowait(frame)
        elif self._relay is not None:
            self._relay.receive(frame)


def main() -> None:
    # A service manager may signal every process at once. When to stop is the worker's decision.
    signal.signal(signal.SIGTERM, lambda _number, _frame: None)
    pipe = pipes.inherited(ToProcess)
    job: Job = pipe.receive()
    try:
        os.chdir(job.launch.folder)
        app, _settings = job.launch.load_app()
        thread = MainThread(new_loop())
        thread.serve(_Host(pipe, app, thread).serve(job))
    except Exception as error:
        pipe.send_now(outcomes.classify(error))
    exit_now(1)


if __name__ == "__main__":
    main()
