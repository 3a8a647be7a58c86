"""`worker start`: keeps so many worker processes running, and vouches for them."""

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
from synthorg_workers.child import Bounds, Ward
from synthorg_workers.heartbeats import Voucher
from synthorg_workers.ipc import Hello, Orders
from synthorg_workers.process_slot import Place
from synthorg_workers.server_client import Server

log = get_logger("synthorg.supervisor")

_TICK = 0.2
_LONGEST_RESTART_WAIT = 10.0
#: How long an exit waits for the server to hear of it. After that, the leases run out.
_FAREWELL_SECONDS = 3.0


class Supervisor:
    def __init__(self, settings: Settings, orders: Orders, count: int, bounds: Bounds) -> None:
        self._settings = settings
        self._orders = orders
        self._count = count
        self._places = [Place(orders, bounds) for _ in range(count)]
        self._wards: set[Ward] = set()
        self._reports: set[asyncio.Task[None]] = set()
        self._voucher: Voucher | None = None
        self._stopping = asyncio.Event()
        self._error: BaseException | None = None

    async def run(self, health_address: tuple[str, int] | None) -> None:
        """Run until SIGTERM or SIGINT, or until it is clear that no process can start."""
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, self._on_signal)
        async with health.serve(health_address, self._is_ready), asyncio.TaskGroup() as group:
            ticking = group.create_task(self._tick())
            await asyncio.wait([group.create_task(self._keep_one(each)) for each in self._places])
            ticking.cancel()
        if self._reports:
            await asyncio.wait(self._reports, timeout=_FAREWELL_SECONDS)
            await cancel_and_wait(*self._reports)
        if self._voucher is not None:
            await self._voucher.server.close()
        if self._error is not None:
            raise self._error
        log.info("stopped")

    async def _keep_one(self, place: Place) -> None:
        failures = 0
        async with asyncio.TaskGroup() as group:
            while not self._stopping.is_set():
                healthy = await self._fill(place, group)
                failures = 0 if healthy else failures + 1
                if failures > 1:
                    await place.pause(min(_LONGEST_RESTART_WAIT, 0.1 * 2**failures))
                await place.wait_for_room()

    async def _fill(self, place: Place, group: asyncio.TaskGroup) -> bool:
        """Start a process, and return when it retires or ends. Say whether it was of use."""
        began = time.monotonic()
        try:
            ward = place.start()
        except OSError as error:
            self._cannot_start(StartupError(f"cannot start a worker process: {error}"))
            return False
        self._wards.add(ward)
        group.create_task(self._follow(ward, place))
        await place.wait_until_vacant()
        return ward.has_worked or time.monotonic() - began > _LONGEST_RESTART_WAIT

    async def _follow(self, ward: Ward, place: Place) -> None:
        """See a process to its end."""
        ending = asyncio.create_task(ward.wait())
        try:
            if (hello := await ward.hello) is None:
                departure = await ending
                if not self._stopping.is_set():
                    self._cannot_start(_why_not_started(ward, departure))
                return
            voucher = self._voucher_for(hello)
            vouching = asyncio.create_task(voucher.vouch(ward, hello))
            vouching.add_done_callback(self._on_vouching_ended)
            departure = await ending
            await cancel_and_wait(vouching)
        finally:
            self._wards.discard(ward)
            place.remove(ward)
        if departure.crashed:
            log.error(f"a worker process {departure.detail}", worker=hello.worker_id)
        last_words = ward.last_words(hello.worker_id)
        report = asyncio.create_task(voucher.report(hello.worker_id, departure, last_words))
        self._reports.add(report)
        report.add_done_callback(self._reports.discard)

    def _voucher_for(self, hello: Hello) -> Voucher:
        if self._voucher is None:
            token = SecretStr(hello.token) if hello.token else None
            settings = self._settings.model_copy(update={"api_url": hello.api_url, "token": token})
            self._voucher = Voucher(Server(settings, "synthorg supervisor"))
            names = [spec.name for spec in hello.announcement.handlers]
            log.info(
                f"running {self._orders.launch.app}",
                processes=self._count,
                slots_each=self._orders.slots,
                handlers=",".join(names[:10]) + (",..." if len(names) > 10 else ""),
            )
        return self._voucher

    def _cannot_start(self, error: SynthOrgError) -> None:
        # Once the app has run, a failure may pass, as when a file is half deployed.
        if self._voucher is None:
            self._give_up(error)
        else:
            log.error(f"{error}; trying again")

    def _on_vouching_ended(self, vouching: asyncio.Task[Any]) -> None:
        if not vouching.cancelled() and (error := vouching.exception()):
            self._give_up(error)

    def _give_up(self, error: BaseException) -> None:
        self._error = self._error or error
        self._stop()

    def _on_signal(self) -> None:
        if self._stopping.is_set():
            log.info("stopping now")
            for ward in self._wards:
                ward.kill()
        else:
            grace = self._orders.grace
            log.info(f"stopping: running tasks have {grace:g} s; signal again to stop now")
            self._stop()

    def _stop(self) -> None:
        self._stopping.set()
        for place in self._places:
            place.close()
        for ward in self._wards:
            ward.drain()

    def _is_ready(self) -> bool:
        connected = self._voucher is not None and self._voucher.server.broker.is_connected
        return connected and not self._stopping.is_set() and any(w.known for w in self._wards)

    async def _tick(self) -> None:
        last = time.monotonic()
        while True:
            await asyncio.sleep(_TICK)
            elapsed, last = time.monotonic() - last, time.monotonic()
            for ward in self._wards:
                ward.tick(min(elapsed, 2 * _TICK))


def _why_not_started(ward: Ward, departure: Departure) -> SynthOrgError:
    if ward.fatal is not None:
        return (ConfigError if ward.fatal.is_config else StartupError)(ward.fatal.message)
    return StartupError(f"a worker process {departure.detail} while it was loading the app")
