"""Publishing through an outage: a circuit breaker, the spool, and delivery within the process."""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

import msgspec
from tenacity import AsyncRetrying, retry_if_exception_type, retry_if_result, wait_exponential

from synthorg.errors import Unavailable
from synthorg.logs import get_logger
from synthorg.messaging.background import wait_for_event
from synthorg.messaging.encoding import MALFORMED
from synthorg.messaging.transport.breaker import CircuitBreaker
from synthorg.messaging.transport.driver import Driver, Packet
from synthorg.messaging.transport.local_router import LocalRouter
from synthorg.messaging.transport.message import DELIVERED_TO, ID
from synthorg.runtime.wakeup import cancel_and_wait
from synthorg.spool import Drained, Rejection, SendResult, Spool, SpoolEvent, StoredEvent, adrain
from synthorg.spool.drain import BATCH
from synthorg.spool.errors import SpoolFull
from synthorg.tasks.names import new_id

if TYPE_CHECKING:
    from synthorg.config.messaging import TransportSettings

log = get_logger(__name__)

#: How often an idle drainer looks for events that another process left, or replayed.
_POLL_SECONDS = 1.0

#: A packet, and the future for the seconds that its producer must pause.
_Queued = tuple[Packet, "asyncio.Future[float]"]


class ResilientPublisher:
    """Sends events in one order, and keeps on disk each one that the broker does not confirm."""

    def __init__(
        self,
        driver: Driver,
        spool: Spool,
        destination: str,
        local_router: LocalRouter,
        settings: "TransportSettings",
    ) -> None:
        self._driver = driver
        self._spool = spool
        self._destination = destination
        self._local_router = local_router
        self._settings = settings
        self._breaker = CircuitBreaker(settings.breaker.failures, settings.breaker.reset_seconds)
        self._queue: list[_Queued] = []
        self._spooled = asyncio.Event()
        self._spooling = False
        self._sender: asyncio.Task[None] | None = None
        self._drainer: asyncio.Task[None] | None = None

    async def start(self) -> None:
        """Check the file, and wait for the outcome of the first attempt to connect."""
        await asyncio.to_thread(self._spool.counts)
        self._drainer = asyncio.create_task(self._drain_loop(), name="spool drainer")
        await self._driver.first_attempt(self._settings.confirm_timeout_seconds)

    async def stop(self) -> None:
        """Finish the publishes under way, and drain for the grace time if the broker is there."""
        if self._sender is not None:
            await asyncio.wait([self._sender])
        if self._drainer is not None:
            await cancel_and_wait(self._drainer)
            if self._may_send():
                with contextlib.suppress(TimeoutError, Unavailable):
                    async with asyncio.timeout(self._settings.grace_seconds):
                        await adrain(self._spool, self._destination, self._send_stored)
        await asyncio.to_thread(self._spool.close)

    async def publish(self, packet: Packet) -> None:
        packet.headers = {ID: new_id(), **(packet.headers or {})}
        outcome: asyncio.Future[float] = asyncio.get_running_loop().create_future()
        self._queue.append((packet, outcome))
        # One task sends for all callers: that keeps their order, and shares round trips and fsyncs.
        if self._sender is None or self._sender.done():
            self._sender = asyncio.create_task(self._send_queued(), name="spool sender")
        if pause := await outcome:
            await asyncio.sleep(pause)

    async def _send_queued(self) -> None:
        while batch := self._queue[:BATCH]:
            del self._queue[:BATCH]
            try:
                if unsent := await self._send_live(batch):
                    await self._store(unsent)
            except Exception as error:
                _finish(batch, error)

    async def _send_live(self, batch: list[_Queued]) -> list[_Queued]:
        """Return those that must go to disk."""
        # The backlog is asked for each time, since another process may have added to it.
        if not self._may_send():
            return batch
        if await asyncio.to_thread(self._spool.waiting, self._destination) > 0:
            return batch
        try:
            refusals = await self._confirm([packet for packet, _ in batch])
        except Unavailable:
            return batch
        results = list(zip(batch, refusals, strict=True))
        _finish([queued for queued, refusal in results if refusal is None], 0.0)
        return [queued for queued, refusal in results if refusal is not None]

    async def _store(self, batch: list[_Queued]) -> None:
        delivered_to = [(packet, self._local_router.select(packet.subject)) for packet, _ in batch]
        events = [
            _to_event(packet, [subscriber.key for subscriber in to]) for packet, to in delivered_to
        ]
        try:
            pause = await asyncio.to_thread(self._spool.append, self._destination, events)
        except SpoolFull as error:
            if len(batch) == 1:
                _finish(batch, error)
            else:
                # These are separate calls, so those that fit must succeed.
                for queued in batch:
                    await self._store([queued])
            return
        if not self._spooling:
            self._spooling = True
            log.warning("events are going to the spool", spool=str(self._spool.path))
        self._spooled.set()
        for packet, subscribers in delivered_to:
            for subscriber in subscribers:
                await subscriber.deliver(packet)
        _finish(batch, pause)

    def _may_send(self) -> bool:
        return self._driver.connected.is_set() and not self._breaker.open_for(time.monotonic())

    async def _confirm(self, packets: Sequence[Packet]) -> list[str | None]:
        try:
            refusals = await self._driver.confirm(packets)
        except Unavailable as error:
            if self._breaker.failed(time.monotonic()):
                log.warning("the circuit breaker opened", cause=str(error))
            raise
        self._breaker.succeeded()
        return refusals

    async def _drain_loop(self) -> None:
        while True:
            self._spooled.clear()
            await AsyncRetrying(
                retry=retry_if_exception_type(Exception)
                | retry_if_result(lambda result: result is not Drained.EMPTY),
                wait=wait_exponential(multiplier=0.1, max=2),
            )(self._drain_once)
            if self._spooling and not self._spooled.is_set():
                self._spooling = False
                log.info("the spool is drained", spool=str(self._spool.path))
            await wait_for_event(self._spooled, _POLL_SECONDS)

    async def _drain_once(self) -> Drained:
        while not self._may_send():
            if self._driver.connected.is_set():
                await asyncio.sleep(min(0.1, self._breaker.open_for(time.monotonic())))
            else:
                await self._driver.connected.wait()
                # The failures were those of a connection that has been replaced.
                self._breaker.succeeded()
        try:
            return await adrain(self._spool, self._destination, self._send_stored)
        except Unavailable:
            raise
        except Exception:
            log.exception("cannot drain the spool; retrying", spool=str(self._spool.path))
            raise

    async def _send_stored(self, events: Sequence[StoredEvent]) -> list[SendResult]:
        packets: list[Packet] = []
        for event in events:
            try:
                packets.append(msgspec.msgpack.decode(event.body, type=Packet))
            except MALFORMED as error:
                if not packets:
                    return [Rejection(f"unreadable: {error}", final=True)]
                break
        return [
            None if reason is None else Rejection(reason) for reason in await self._confirm(packets)
        ]


def _to_event(packet: Packet, delivered_to: list[str]) -> SpoolEvent:
    headers = dict(packet.headers or {})
    # The event itself says who has had it, which holds after a restart and in other processes.
    if delivered_to:
        headers[DELIVERED_TO] = " ".join(delivered_to)
    body = msgspec.msgpack.encode(Packet(packet.subject, packet.data, headers))
    return SpoolEvent(headers[ID], packet.subject, body)


def _finish(batch: list[_Queued], result: float | Exception) -> None:
    for _, outcome in batch:
        if outcome.done():
            continue
        if isinstance(result, Exception):
            outcome.set_exception(result)
        else:
            outcome.set_result(result)
