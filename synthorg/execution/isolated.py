"""The process that runs one isolated task. `isolation.py` starts it."""

import asyncio
import os
import signal

from synthorg.errors import Conflict
from synthorg.execution import outcomes
from synthorg.execution.executor import Executor, Run, run_hooks
from synthorg.execution.exits import contain_exits
from synthorg.execution.isolation import Begun, Job, Reported, StepDone, StepStored, ToProcess
from synthorg.logs import get_logger
from synthorg.runtime import pipes
from synthorg.runtime.processes import exit_now, run_loop
from synthorg.tasks.protocol import Report, Step

log = get_logger("synthorg.worker")


class _Parent:
    """The recorder of an isolated run: its parent passes everything on."""

    def __init__(self, pipe: pipes.Pipe[ToProcess]) -> None:
        self.loop = asyncio.get_running_loop()
        self._pipe = pipe
        self._storing: dict[str, asyncio.Future[str | None]] = {}
        pipe.listen(self._on_frame)

    def report(self, report: Report) -> None:
        self._pipe.send_now(Reported(report))

    async def store_step(self, task_id: str, step: Step) -> None:
        stored = self._storing.setdefault(step.name, self.loop.create_future())
        self._pipe.send_now(StepDone(step))
        if refusal := await asyncio.shield(stored):
            raise Conflict(refusal, code="stale_lease")

    def _on_frame(self, frame: ToProcess) -> None:
        if isinstance(frame, StepStored):
            stored = self._storing.pop(frame.name, None)
            if stored is not None and not stored.done():
                stored.set_result(frame.refusal)


def main() -> None:
    # A service manager may signal every process at once. When to stop is the worker's decision.
    signal.signal(signal.SIGTERM, lambda _number, _frame: None)
    pipe = pipes.inherited(ToProcess)
    job: Job = pipe.receive()

    async def run_job() -> None:
        contain_exits()
        await run_hooks(app.startup_hooks)
        run = Run(job.id, job.lease, job.assignment, _Parent(pipe))
        run.stored = job.steps, job.dependency_results
        pipe.send_now(Begun())
        pipe.send_now(await asyncio.create_task(Executor(app).execute(run)))
        try:
            await run_hooks(app.shutdown_hooks)
        except Exception:
            log.exception("a shutdown hook failed")
        exit_now(0)

    try:
        os.chdir(job.launch.folder)
        app, _settings = job.launch.load_app()
        run_loop(run_job())
    except Exception as error:
        pipe.send_now(outcomes.classify(error))
    exit_now(1)


if __name__ == "__main__":
    main()
