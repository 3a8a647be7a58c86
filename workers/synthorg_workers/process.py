"""A worker process. Its supervisor starts it, sends its heartbeats and reports its end."""

import asyncio
import contextlib
import gc
import math
import os
import signal
import socket
import time
from typing import TYPE_CHECKING, Any

from synthorg.broker.consumer import ACK, IN_PROGRESS
from synthorg.config import Settings
from synthorg.errors import ConfigError, StartupError, SynthOrgError
from synthorg.execution.executor import Executor, run_hooks
from synthorg.execution.exits import contain_exits
from synthorg.execution.isolation import Isolator
from synthorg.execution.registration import announcement, new_worker_id
from synthorg.execution.runner import Host, Runner
from synthorg.logs import get_logger
from synthorg.runtime import pipes
from synthorg.runtime.processes import exit_now, run_loop
from synthorg.runtime.wakeup import Alarm
from synthorg.tasks.protocol import Answer
from synthorg_workers import ipc
from synthorg_workers.consumer import Intake
from synthorg_workers.ipc import Orders, ToWorker
from synthorg_workers.server_client import Server

if TYPE_CHECKING:
    from synthorg.app.app import App

log = get_logger("synthorg.worker")

#: How long stopped runs have to end, and be reported, once the grace time is over.
_LAST_WORDS = 1.0


class WorkerProcess(Host):
    def __init__(
        self, pipe: pipes.Pipe[ToWorker], orders: Orders, app: "App", settings: Settings
    ) -> None:
        self._pipe = pipe
        self._orders = orders
        self._app = app
        self._settings = settings
        self._id = new_worker_id(socket.gethostname(), os.getpid())
        self._server = Server(settings, f"synthorg worker {self._id}")
        self._runner = Runner(
            self._id,
            orders.slots,
            Executor(
                app, Isolator(orders.launch, settings.worker.unresponsive_seconds, self._waiting)
            ),
            self._server,
            self,
            log_completions=settings.log.completions,
        )
        self._intake = Intake(self._server, self._room, self._runner.offer)
        self._lanes: set[tuple[str, str]] = set()
        self._alarm = Alarm()
        self._accepting = True
        self._draining = False
        self._taken = 0
        self._leave_by = math.inf
        #: A run that takes longer than this to stop is stuck.
        self._patience = min(2.0, orders.grace / 4)

    async def run(self) -> None:
        app, orders, settings = self._app, self._orders, self._settings
        said = announcement(app, orders.launch.app, orders.slots, orders.queues, orders.tiers)
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._drain, True)
        contain_exits()
        try:
            await run_hooks(app.startup_hooks)
        except Exception as error:
            log.exception("a start-up hook failed")
            raise StartupError(
                f"a start-up hook of {orders.launch.app} failed: {error!r}"
            ) from None
        # What is loaded by now stays, and need not be walked by every collection.
        gc.freeze()
        token = settings.token.get_secret_value() if settings.token else None
        self._pipe.send_now(ipc.Hello(self._id, said, settings.api_url, token))
        self._pipe.listen(self._on_frame)
        async with app.host_agents(self._id):
            # Not a task group: if a part dies, the process must not wait for the handlers.
            loops = (self._runner.run(), self._intake.run(), self._work())
            parts = [asyncio.create_task(each) for each in loops]
            done, _ = await asyncio.wait(parts, return_when=asyncio.FIRST_COMPLETED)
            if failure := done.pop().exception():
                log.error("the worker process failed", exc_info=failure)
                exit_now(1)
            self._pipe.send_now(ipc.Closing(self._runner.timed_out(), self._runner.last_words()))
        await self._close()

    async def _work(self) -> None:
        """Return when it is time to exit."""
        runner, pulse_at = self._runner, 0.0
        while True:
            now = time.monotonic()
            told_at = min(runner.stopping.values(), default=math.inf)
            stuck = sum(now - at >= self._patience for at in runner.stopping.values())
            leave_by = min(self._leave_by, told_at + max(self._orders.grace, _LAST_WORDS))
            if now >= leave_by or ((self._draining or stuck) and len(runner.holdings) == stuck):
                break
            # It takes work again if the stuck runs do end in time.
            accepting = not self._draining and not stuck
            if now >= pulse_at or accepting != self._accepting:
                self._accepting, pulse_at = accepting, now + ipc.PULSE_SECONDS
                self._intake.serve(self._lanes if accepting else set())
                self._pipe.send_now(ipc.Pulse(accepting))
            stuck_at = math.inf if stuck else told_at + self._patience
            await self._alarm.wait(min(pulse_at, leave_by, stuck_at) - now)
        culprit = runner.holdings[next(iter(runner.stopping))].run if stuck else None
        if culprit is not None:
            message = "a run will not stop, so this process is replaced"
            log.warning(message, worker=self._id, task_id=culprit.id)
        self._accepting = False
        self._intake.serve(set())
        # This also shows that the loop is turning, so that the wait below is not taken for a block.
        self._pipe.send_now(ipc.Retiring())
        runner.stop_all(culprit if now < self._leave_by else None)
        give_up_at = time.monotonic() + _LAST_WORDS
        while len(runner.holdings) > stuck and (left := give_up_at - time.monotonic()) > 0:
            await self._alarm.wait(left)

    async def _close(self) -> None:
        # The server makes new messages for what is left, once it hears that we have gone.
        for held in self._runner.holdings.values():
            self._intake.tell(held.message, ACK)
        await self._intake.flush()
        try:
            await run_hooks(self._app.shutdown_hooks)
        except Exception:
            log.exception("a shutdown hook failed")
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(1):
                await self._server.close()
        exit_now(0)

    def _room(self) -> int:
        runner, most = self._runner, self._orders.max_tasks
        if not self._accepting or self._draining:
            return 0
        free = max(0, runner.free - self._taken) if self._taken else runner.free
        if most is None:
            return free
        return min(free, most - runner.started - runner.claiming)

    def _drain(self, in_grace: bool) -> None:
        if not self._draining:
            self._pipe.send_now(ipc.Retiring())
        self._draining = True
        if in_grace:
            self._leave_by = min(self._leave_by, time.monotonic() + self._orders.grace)
        self._alarm.ring()

    def _on_frame(self, frame: ToWorker) -> None:
        if isinstance(frame, ipc.Drain):
            if frame.why and not self._draining:
                log.info(f"recycling this process: {frame.why}", worker=self._id)
            self._drain(frame.in_grace)
        elif isinstance(frame, ipc.Taken):
            self._taken = frame.slots
            self._intake.alarm.ring()
        elif isinstance(frame, ipc.Heard):
            standing = frame.standing
            self._runner.hear(standing.cancelled, standing.revoked, frame.asked_at)
            for held in self._runner.holdings.values():
                self._intake.tell(held.message, IN_PROGRESS)
            if standing.known:
                self._lanes = set(standing.lanes)
                # Only now is it certain that the server is there to say where the broker is.
                self._server.broker.start()
                self._intake.serve(self._lanes if self._accepting else set())

    def settle(self, message: Any, answer: Answer) -> None:
        self._intake.settle(message, answer)

    def changed(self) -> None:
        self._intake.alarm.ring()
        most = self._orders.max_tasks
        if most is not None and self._runner.started >= most and not self._draining:
            self._on_frame(ipc.Drain(False, f"it has started {most} tasks"))
        if self._draining or self._runner.stopping or not self._accepting:
            self._alarm.ring()

    def expects_messages(self) -> bool:
        return self._intake.more_are_waiting and self._room() > 0

    def holding(self, named: list[tuple[str, str]], ended: list[str]) -> None:
        self._pipe.send_now(ipc.Holding(named, ended))

    def deadline(self, lease: str, seconds: float | None) -> None:
        self._pipe.send_now(ipc.Deadline(lease, seconds))

    def _waiting(self, lease: str, waiting: bool) -> None:
        self._pipe.send_now(ipc.Waiting(lease, waiting))


def main() -> None:
    pipe = pipes.inherited(ToWorker)
    orders: Orders = pipe.receive()

    async def work() -> None:
        await WorkerProcess(pipe, orders, app, settings).run()

    try:
        app, settings = orders.launch.load_app()
        run_loop(work())
    except SynthOrgError as error:
        pipe.send_now(ipc.Fatal(str(error), isinstance(error, ConfigError)))
    except BaseException:
        log.exception("the worker process failed")
    exit_now(1)


if __name__ == "__main__":
    main()
