"""A worker process. Its supervisor starts it, sends its heartbeats and reports its end."""

import asyncio
import contextlib
import gc
import math
import os
import signal
import socket
import time
from typing import Any

from msgspec.structs import astuple

from synthorg.broker.consumer import ACK, IN_PROGRESS
from synthorg.config import Settings
from synthorg.errors import ConfigError, StartupError, SynthOrgError
from synthorg.execution.definitions import AppDefinition
from synthorg.execution.executor import Executor, Run, run_hooks
from synthorg.execution.exits import contain_exits
from synthorg.execution.isolation import Isolator
from synthorg.execution.prefetch import StartFlags
from synthorg.execution.registration import build_announcement, new_worker_id
from synthorg.execution.runner import Runner
from synthorg.execution.runner_hooks import LeaseChanges, RunnerHooks
from synthorg.execution.stuck_runs import StuckRule
from synthorg.logs import get_logger
from synthorg.runtime import pipes
from synthorg.runtime.processes import exit_now, run_loop
from synthorg.runtime.wakeup import Wakeup
from synthorg.tasks.protocol import Answer
from synthorg_workers import ipc
from synthorg_workers.consumer import Consumer
from synthorg_workers.ipc import ToWorker, WorkerConfig
from synthorg_workers.server_client import ServerClient

log = get_logger("synthorg.worker")

#: How long stopped runs have to end, and be reported, once the grace time is over.
_STOP_SECONDS = 1.0
#: A worker that takes needs a message only to wake up.
_MESSAGES_IF_TAKING = 8


class WorkerProcess(RunnerHooks):
    def __init__(
        self,
        pipe: pipes.Pipe[ToWorker],
        worker_config: WorkerConfig,
        app: AppDefinition,
        settings: Settings,
    ) -> None:
        self._pipe = pipe
        self._config = worker_config
        self._app = app
        self._settings = settings
        self._id = new_worker_id(socket.gethostname(), os.getpid())
        self._server = ServerClient(settings, f"synthorg worker {self._id}")
        self._isolator = Isolator(
            worker_config.launch,
            settings.worker.unresponsive_seconds,
            self._waiting,
            pool_size=worker_config.slots,
        )
        self._runner = Runner(
            self._id,
            worker_config.slots,
            Executor(app, self._isolator),
            self._server,
            self,
            flags=_start_flags(worker_config),
            log_completions=settings.log.completions,
        )
        self._consumer = Consumer(self._server, self._capacity, self._runner.offer)
        self._lanes: set[tuple[str, str]] = set()
        self._wakeup = Wakeup()
        self._accepting = True
        self._draining = False
        self._reserved = 0
        self._leave_by = math.inf
        self._stuck_rule = StuckRule(worker_config.grace)

    async def run(self) -> None:
        app, worker_config, settings = self._app, self._config, self._settings
        announced = build_announcement(
            app,
            worker_config.launch.app,
            worker_config.slots,
            worker_config.queues,
            worker_config.tiers,
        )
        announced.takes = worker_config.start_flags is not None
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._drain, True)
        contain_exits()
        try:
            await run_hooks(app.startup_hooks)
        except Exception as error:
            log.exception("a start-up hook failed")
            raise StartupError(
                f"a start-up hook of {worker_config.launch.app} failed: {error!r}"
            ) from None
        # What is loaded by now stays, and need not be walked by every collection.
        gc.freeze()
        token = settings.token.get_secret_value() if settings.token else None
        self._pipe.send_now(ipc.Hello(self._id, announced, settings.api_url, token))
        self._pipe.listen(self._on_frame)
        async with app.host_agents(self._id):
            # Not a task group: if a part dies, the process must not wait for the handlers.
            loops = (self._runner.run(), self._consumer.run(), self._work())
            parts = [asyncio.create_task(each) for each in loops]
            done, _ = await asyncio.wait(parts, return_when=asyncio.FIRST_COMPLETED)
            if failure := done.pop().exception():
                log.error("the worker process failed", exc_info=failure)
                exit_now(1)
            self._pipe.send_now(ipc.Closing(self._runner.timed_out()))
        await self._close()

    async def _work(self) -> None:
        """Return when it is time to exit."""
        runner, rule, liveness_at = self._runner, self._stuck_rule, 0.0
        while True:
            now = time.monotonic()
            stopped_at = min(runner.stopping.values(), default=math.inf)
            stuck = sum(now >= rule.stuck_at(at) for at in runner.stopping.values())
            has_others = len(runner.leases) > stuck
            give_up_at = rule.give_up_at(stopped_at, is_costly=has_others)
            if now >= give_up_at and any(map(_must_finish, runner.runs())):
                self._on_frame(
                    ipc.Drain(False, "a run will not stop, and another must finish first")
                )
                give_up_at = math.inf
            leave_by = min(self._leave_by, give_up_at)
            if now >= leave_by or (self._draining and not has_others):
                break
            # It takes work again if the stuck runs do end in time.
            accepting = not self._draining and not stuck
            if now >= liveness_at or accepting != self._accepting:
                self._accepting, liveness_at = accepting, now + ipc.LIVENESS_SECONDS
                self._consumer.serve(self._lanes if accepting else set())
                self._pipe.send_now(ipc.Liveness(accepting, runner.lent))
                if accepting:
                    runner.offer_slots()
                else:
                    runner.give_back_waiting()
            stuck_at = math.inf if stuck else rule.stuck_at(stopped_at)
            await self._wakeup.wait(min(liveness_at, leave_by, stuck_at) - now)
        stuck_run = runner.leases[next(iter(runner.stopping))].run if stuck else None
        if stuck_run is not None:
            message = "a run will not stop, so this process is replaced"
            log.warning(message, worker=self._id, task_id=stuck_run.id)
        self._accepting = False
        self._consumer.serve(set())
        # This also shows that the loop is turning, so that the wait below is not taken for a block.
        self._pipe.send_now(ipc.Retiring())
        runner.stop_all()
        give_up_at = time.monotonic() + _STOP_SECONDS
        while len(runner.leases) > stuck and (left := give_up_at - time.monotonic()) > 0:
            await self._wakeup.wait(left)

    async def _close(self) -> None:
        # The server makes new messages for what is left, once it hears that we have gone.
        self._ack_held(ACK)
        await self._consumer.flush()
        await self._isolator.close()
        try:
            await run_hooks(self._app.shutdown_hooks)
        except Exception:
            log.exception("a shutdown hook failed")
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(1):
                await self._server.close()
        exit_now(0)

    def _capacity(self) -> int:
        room = self._runner.room
        return min(room, _MESSAGES_IF_TAKING) if self._runner.takes else room

    def _ack_held(self, ack: bytes) -> None:
        for held in self._runner.leases.values():
            if held.message is not None:
                self._consumer.send_ack(held.message, ack)

    def _drain(self, in_grace: bool) -> None:
        if not self._draining:
            self._pipe.send_now(ipc.Retiring())
        self._draining = True
        if in_grace:
            self._leave_by = min(self._leave_by, time.monotonic() + self._config.grace)
        self._wakeup.set()

    def _on_frame(self, frame: ToWorker) -> None:
        if isinstance(frame, ipc.Drain):
            if frame.why and not self._draining:
                log.info(f"recycling this process: {frame.why}", worker=self._id)
            if frame.in_grace or not self._draining:
                self._drain(frame.in_grace)
        elif isinstance(frame, ipc.ReservedSlots):
            self._reserved = frame.slots
            self._runner.offer_slots()
        elif isinstance(frame, ipc.HeartbeatReply):
            response = frame.response
            self._runner.apply_heartbeat(response.cancelled, response.revoked, frame.sent_at)
            self._ack_held(IN_PROGRESS)
            if response.known:
                self._runner.takes = response.takes
                if frame.is_first:
                    self._runner.forget_offered_slots()
                self._lanes = set(response.lanes)
                # Only now is it certain that the server is there to say where the broker is.
                self._server.broker.start()
                self._consumer.serve(self._lanes if self._accepting else set())

    def acknowledge(self, message: Any, answer: Answer) -> None:
        self._consumer.acknowledge(message, answer)

    def changed(self) -> None:
        self._consumer.wakeup.set()
        most = self._config.max_tasks
        if most is not None and self._runner.started >= most and not self._draining:
            self._on_frame(ipc.Drain(False, f"it has started {most} tasks"))
        if self._draining or self._runner.stopping or not self._accepting:
            self._wakeup.set()

    def tasks_left(self) -> float:
        if not self._accepting or self._draining:
            return 0
        most = self._config.max_tasks
        return math.inf if most is None else most - self._runner.started

    def reserved_slots(self) -> int:
        return self._reserved

    def leases_changed(self, changes: LeaseChanges) -> None:
        self._pipe.send_now(ipc.LeaseUpdate(*astuple(changes)))

    def deadline(self, lease: str, seconds: float | None) -> None:
        self._pipe.send_now(ipc.Deadline(lease, seconds))

    def _waiting(self, lease: str, waiting: bool) -> None:
        self._pipe.send_now(ipc.Waiting(lease, waiting))


def _must_finish(run: Run) -> bool:
    """A healthy run that allows no second attempt is never cut short for another's sake."""
    return run.stop_reason is None and run.assignment.max_attempts == 1


def _start_flags(worker_config: WorkerConfig) -> StartFlags | None:
    if worker_config.start_flags is None:
        return None
    flags = StartFlags(worker_config.start_flags)
    os.close(worker_config.start_flags)
    return flags


def main() -> None:
    pipe = pipes.inherited(ToWorker)
    worker_config: WorkerConfig = pipe.receive()

    async def work() -> None:
        await WorkerProcess(pipe, worker_config, app, settings).run()

    try:
        app, settings = worker_config.launch.load_app()
        run_loop(work())
    except SynthOrgError as error:
        pipe.send_now(ipc.Fatal(str(error), isinstance(error, ConfigError)))
    except BaseException:
        log.exception("the worker process failed")
    exit_now(1)


if __name__ == "__main__":
    main()
