"""`worker start`: keeps so many worker processes running, and sends their heartbeats."""

import asyncio
import signal
import time
from typing import Any

from pydantic import SecretStr

from synthorg.config import Settings
from synthorg.errors import ConfigError, StartupError, SynthOrgError
from synthorg.logs import get_logger
from synthorg.runtime.wakeup import cancel_and_wait
from synthorg.tasks.protocol import Departure
from synthorg_workers import health
from synthorg_workers.child import Child, ProcessLimits
from synthorg_workers.heartbeats import HeartbeatSender
from synthorg_workers.ipc import Hello, WorkerConfig
from synthorg_workers.process_slot import ProcessSlot
from synthorg_workers.server_client import ServerClient

log = get_logger("synthorg.supervisor")

_TICK = 0.2
_LONGEST_RESTART_WAIT = 10.0
#: How long an exit waits for the server to hear of it. After that, the leases run out.
_DEPARTURE_SECONDS = 3.0


class Supervisor:
    def __init__(
        self, settings: Settings, worker_config: WorkerConfig, count: int, limits: ProcessLimits
    ) -> None:
        self._settings = settings
        self._config = worker_config
        self._count = count
        self._slots = [ProcessSlot(worker_config, limits) for _ in range(count)]
        self._children: set[Child] = set()
        self._reports: set[asyncio.Task[None]] = set()
        self._sender: HeartbeatSender | None = None
        self._stopping = asyncio.Event()
        self._error: BaseException | None = None

    async def run(self, health_address: tuple[str, int] | None) -> None:
        """Run until SIGTERM or SIGINT, or until it is clear that no process can start."""
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, self._on_signal)
        async with health.serve(health_address, self._is_ready), asyncio.TaskGroup() as group:
            ticking = group.create_task(self._tick())
            await asyncio.wait([group.create_task(self._supervise(each)) for each in self._slots])
            ticking.cancel()
        if self._reports:
            await asyncio.wait(self._reports, timeout=_DEPARTURE_SECONDS)
            await cancel_and_wait(*self._reports)
        if self._sender is not None:
            await self._sender.server.close()
        if self._error is not None:
            raise self._error
        log.info("stopped")

    async def _supervise(self, slot: ProcessSlot) -> None:
        failures = 0
        async with asyncio.TaskGroup() as group:
            while not self._stopping.is_set():
                healthy = await self._start_child(slot, group)
                failures = 0 if healthy else failures + 1
                if failures > 1:
                    await slot.pause(min(_LONGEST_RESTART_WAIT, 0.1 * 2**failures))
                await slot.wait_for_room()

    async def _start_child(self, slot: ProcessSlot, group: asyncio.TaskGroup) -> bool:
        """Start a process, and return when it retires or ends. Say whether it was of use."""
        began = time.monotonic()
        try:
            child = slot.start()
        except OSError as error:
            self._cannot_start(StartupError(f"cannot start a worker process: {error}"))
            return False
        self._children.add(child)
        group.create_task(self._follow(child, slot))
        await slot.wait_until_vacant()
        return child.has_worked or time.monotonic() - began > _LONGEST_RESTART_WAIT

    async def _follow(self, child: Child, slot: ProcessSlot) -> None:
        """See a process to its end."""
        ending = asyncio.create_task(child.wait())
        try:
            if (hello := await child.hello) is None:
                departure = await ending
                if not self._stopping.is_set():
                    self._cannot_start(_why_not_started(child, departure))
                return
            sender = self._sender_for(hello)
            heartbeating = asyncio.create_task(sender.run(child, hello))
            heartbeating.add_done_callback(self._on_heartbeats_ended)
            departure = await ending
            await cancel_and_wait(heartbeating)
        finally:
            self._children.discard(child)
            slot.remove(child)
        if departure.crashed:
            log.error(f"a worker process {departure.detail}", worker=hello.worker_id)
        final_outcomes = child.final_outcomes(hello.worker_id)
        report = asyncio.create_task(sender.report(hello.worker_id, departure, final_outcomes))
        self._reports.add(report)
        report.add_done_callback(self._reports.discard)

    def _sender_for(self, hello: Hello) -> HeartbeatSender:
        if self._sender is None:
            token = SecretStr(hello.token) if hello.token else None
            settings = self._settings.model_copy(update={"api_url": hello.api_url, "token": token})
            self._sender = HeartbeatSender(ServerClient(settings, "synthorg supervisor"))
            names = [spec.name for spec in hello.announcement.handlers]
            log.info(
                f"running {self._config.launch.app}",
                processes=self._count,
                slots_each=self._config.slots,
                handlers=",".join(names[:10]) + (",..." if len(names) > 10 else ""),
            )
        return self._sender

    def _cannot_start(self, error: SynthOrgError) -> None:
        # Once the app has run, a failure may pass, as when a file is half deployed.
        if self._sender is None:
            self._give_up(error)
        else:
            log.error(f"{error}; trying again")

    def _on_heartbeats_ended(self, heartbeating: asyncio.Task[Any]) -> None:
        if not heartbeating.cancelled() and (error := heartbeating.exception()):
            self._give_up(error)

    def _give_up(self, error: BaseException) -> None:
        self._error = self._error or error
        self._stop()

    def _on_signal(self) -> None:
        if self._stopping.is_set():
            log.info("stopping now")
            for child in self._children:
                child.kill()
        else:
            grace = self._config.grace
            log.info(f"stopping: running tasks have {grace:g} s; signal again to stop now")
            self._stop()

    def _stop(self) -> None:
        self._stopping.set()
        for slot in self._slots:
            slot.close()
        for child in self._children:
            child.drain()

    def _is_ready(self) -> bool:
        connected = self._sender is not None and self._sender.server.broker.is_connected
        return connected and not self._stopping.is_set() and any(w.known for w in self._children)

    async def _tick(self) -> None:
        last = time.monotonic()
        while True:
            await asyncio.sleep(_TICK)
            elapsed, last = time.monotonic() - last, time.monotonic()
            for child in self._children:
                child.tick(min(elapsed, 2 * _TICK))


def _why_not_started(child: Child, departure: Departure) -> SynthOrgError:
    if child.fatal is not None:
        return (ConfigError if child.fatal.is_config else StartupError)(child.fatal.message)
    return StartupError(f"a worker process {departure.detail} while it was loading the app")
