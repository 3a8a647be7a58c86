"""The transport that users hold. It is the same class over every driver."""

import asyncio
import contextlib
import math
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import TYPE_CHECKING, Self

from synthorg import tracing
from synthorg.errors import InvalidRequest, Unavailable
from synthorg.messaging.background import wait_for_event
from synthorg.messaging.encoding import JSON, MALFORMED, encode
from synthorg.messaging.errors import HandlerFailed, NoReply, NotRunning
from synthorg.messaging.transport.driver import Detach, Driver, Packet
from synthorg.messaging.transport.local_router import Hub, Route, shared_hub
from synthorg.messaging.transport.message import FAILURE, STATUS, TransportMessage, pack, unpack
from synthorg.messaging.transport.replies import Replies, no_responders
from synthorg.messaging.transport.resilient import ResilientPublisher
from synthorg.messaging.transport.subjects import check_name, check_subject
from synthorg.messaging.transport.subscription import Handler, Subscription
from synthorg.spool import Spool

if TYPE_CHECKING:
    from synthorg.config import Settings


class _Run:
    """What lasts from one `start` to its `stop`."""

    def __init__(self, driver: Driver, neighbours: Hub) -> None:
        self.driver = driver
        #: The subscriptions in this process that use the same broker.
        self.neighbours = neighbours
        self.replies = Replies()
        self.subscriptions: list[Subscription] = []
        self.publish: Callable[[Packet], Awaitable[None]] = driver.send
        self.stopping = False
        self.cleanup = contextlib.AsyncExitStack()


class Transport:
    """Publish, subscribe and request by subject. Get one from `open_transport`.

    Use it on the event loop that started it.
    """

    def __init__(
        self,
        kind: str,
        make_driver: Callable[[], Driver],
        settings: "Settings",
        spool: Spool | None,
    ) -> None:
        self._kind = kind
        self._make_driver = make_driver
        self._settings = settings.communication.transport
        self._spool = spool
        self._msgpack = self._settings.serializer == "msgpack"
        self._patience = (
            self._settings.connect_timeout_seconds or settings.nats.connect_timeout_seconds
        )
        self._destination = f"{kind}:{settings.nats.stream_name_prefix}"
        self._broker = tuple(settings.nats.urls) or settings.api_url, self._settings.zmq.publish_url
        self._run: _Run | None = None
        self._last_subject: object = object()
        self._starting = asyncio.Lock()

    @property
    def is_running(self) -> bool:
        """Whether it has been started and not stopped."""
        return self._run is not None

    @property
    def is_connected(self) -> bool:
        """Whether it is running and has its broker."""
        return self._run is not None and self._run.driver.connected.is_set()

    @property
    def has_queue_groups(self) -> bool:
        """Whether the running back end offers queue groups."""
        return self._running().driver.has_queue_groups

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        await self._stop(failed=kind is not None)

    async def start(self, *, wait: bool = True) -> None:
        """Connect, or raise `Unavailable`.

        With a spool, or without `wait`, it starts even so and connects when it can.
        """
        async with self._starting:
            if self._run is not None:
                return
            run = _Run(self._make_driver(), shared_hub((self._destination, self._broker)))
            try:
                await self._bring_up(run, wait)
            except BaseException:
                await run.cleanup.aclose()
                raise
            self._run = run

    async def _bring_up(self, run: _Run, wait: bool) -> None:
        driver, started = run.driver, time.monotonic()
        run.cleanup.push_async_callback(driver.stop)
        await driver.start()
        inbox = await driver.subscribe(run.replies.pattern, "", run.replies.deliver)
        run.cleanup.push_async_callback(inbox)
        if self._spool is None:
            if wait:
                if not await driver.first_attempt(self._patience) and driver.refusal:
                    raise driver.refusal
                await self._wait_connected(driver, started + self._patience - time.monotonic())
            return
        publisher = ResilientPublisher(
            driver, self._spool, self._destination, run.neighbours, self._settings
        )
        run.cleanup.push_async_callback(publisher.stop)
        await publisher.start()
        run.publish = publisher.publish

    async def stop(self) -> None:
        """Flush, let handlers finish what is buffered, end all subscriptions and disconnect."""
        await self._stop(failed=False)

    async def _stop(self, *, failed: bool) -> None:
        run = self._run
        if run is None or run.stopping:
            return
        run.stopping = True
        try:
            await _flush(run.driver)
            await asyncio.gather(*(each._stop_intake(keep=True) for each in run.subscriptions))
            # Closed from this task, since a subscription asks which task is closing it.
            for subscription in run.subscriptions:
                await subscription._close(keep=True, failed=failed)
            await _flush(run.driver)
        finally:
            self._run = None
            run.replies.abandon()
            await run.cleanup.aclose()

    async def wait_ready(self, timeout: float | None = None) -> None:
        """Wait for a round trip to the broker, with every subscription in force.

        Raises `Unavailable` after `timeout` seconds, by default the connect timeout.
        """
        driver = self._running().driver
        await self._wait_connected(driver, self._patience if timeout is None else timeout)
        await driver.flush()

    def _on_connect(self, listener: Callable[[], None]) -> None:
        self._running().driver.on_connect.append(listener)

    async def _first_attempt(self, timeout: float) -> bool:
        return await self._running().driver.first_attempt(timeout)

    async def _wait_connected(self, driver: Driver, timeout: float) -> None:
        if not await wait_for_event(driver.connected, timeout):
            raise Unavailable(
                f"the {self._kind} transport cannot connect: {driver.problem or 'no answer'}",
                code="broker_unavailable",
            )

    async def publish(
        self,
        subject: str,
        payload: object = None,
        *,
        headers: Mapping[str, str] | None = None,
        message_id: str | None = None,
    ) -> None:
        """Send an event to whoever subscribes. Subscribers drop a repeat of `message_id`.

        With a spool, the broker or the disk has the event when this returns. Without one, this
        does not wait for the broker, and raises `Unavailable` if there is no connection.
        """
        run = self._run or self._running()
        if subject is not self._last_subject:
            check_subject(subject)
            self._last_subject = subject
        headers = tracing.with_trace(headers)
        if headers is None and message_id is None and not self._msgpack:
            await run.publish(Packet(subject, encode(payload, JSON)))
        else:
            await run.publish(pack(subject, payload, headers, self._msgpack, message_id))

    async def subscribe(
        self,
        subject: str,
        handler: Handler | None = None,
        *,
        queue_group: str | None = None,
        durable: str | None = None,
    ) -> Subscription:
        """Receive what is published from now on. `*` matches one part, and `>` all the last.

        A `handler` gets one message at a time, and what it returns answers a request. One member
        of a `queue_group` gets each message. `durable` names a queue that NATS keeps.
        """
        run = self._running()
        if run.stopping:
            raise NotRunning("the transport is stopping")
        _check_subscription(subject, handler, queue_group, durable)
        made = Subscription(subject, queue_group, self._settings, self._respond, run.driver.send)
        detach: list[Detach] = made._detach
        if durable is not None:
            made._durable = True
            detach.append(await run.driver.subscribe_durable(subject, durable, made._offer))
        else:
            group = queue_group or ""
            detach.append(await run.driver.subscribe(subject, group, made._offer))
            detach.append(run.neighbours.add(Route(subject, group, made._offer, made._key)))
        if run.stopping:
            await made.unsubscribe()
            raise NotRunning("the transport was stopped")
        if handler is not None:
            made._run(handler)
        run.subscriptions = [*(each for each in run.subscriptions if not each._finished), made]
        return made

    async def request(
        self,
        subject: str,
        payload: object = None,
        timeout: float = 5.0,
        *,
        headers: Mapping[str, str] | None = None,
    ) -> TransportMessage:
        """Return the first reply, or raise `NoReply`, a `TimeoutError`. It is never spooled."""
        run = self._running()
        check_subject(subject)
        if not (isinstance(timeout, int | float) and 0 < timeout < math.inf):
            raise InvalidRequest(f"timeout takes seconds above 0; got {timeout!r}", field="timeout")
        packet = pack(subject, payload, tracing.with_trace(headers), self._msgpack)
        packet.reply, answer = run.replies.expect()
        timer = asyncio.get_running_loop().call_later(timeout, run.replies.resolve, packet.reply)
        try:
            await run.driver.send(packet)
            reply = await answer
        finally:
            timer.cancel()
            run.replies.forget(packet.reply)
        if reply is not None:
            return self._read_reply(subject, reply)
        if self._run is not run:
            raise NotRunning(f"the transport was stopped before {subject!r} replied")
        raise NoReply(f"no reply on {subject!r} within {timeout:g} s")

    def _read_reply(self, subject: str, reply: Packet) -> TransportMessage:
        if reply.headers:
            if reply.headers.get(STATUS) == "503" and not reply.data:
                raise no_responders(subject)
            if FAILURE in reply.headers:
                raise HandlerFailed(f"the handler of {subject!r} raised {reply.headers[FAILURE]}")
        try:
            return unpack(Packet(subject, reply.data, reply.headers), self._respond)
        except MALFORMED as error:
            raise HandlerFailed(f"the reply on {subject!r} is malformed: {error}") from None

    async def _respond(self, to: str, payload: object, headers: Mapping[str, str] | None) -> None:
        await self._running().driver.send(pack(to, payload, headers, self._msgpack))

    def _running(self) -> _Run:
        if self._run is None:
            raise NotRunning("the transport is not running; use `async with`, or await start()")
        return self._run


async def _flush(driver: Driver) -> None:
    with contextlib.suppress(Unavailable):
        await driver.flush()


def _check_subscription(
    subject: str, handler: object, queue_group: str | None, durable: str | None
) -> None:
    check_subject(subject, wildcards=True)
    if handler is not None and not callable(handler):
        raise InvalidRequest(f"handler must be callable; got {handler!r:.100}", field="handler")
    if queue_group is not None:
        check_name(queue_group, "queue_group")
    if durable is not None:
        check_name(durable, "durable")
        if queue_group is not None:
            raise InvalidRequest(
                "give durable or queue_group: readers of one durable name already share its work",
                field="queue_group",
            )
