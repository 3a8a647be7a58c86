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
from synthorg.messaging.transport.local_router import LocalRouter, LocalSubscriber, shared_router
from synthorg.messaging.transport.message import FAILURE, STATUS, TransportMessage, pack, unpack
from synthorg.messaging.transport.replies import Replies, no_responders
from synthorg.messaging.transport.resilient import ResilientPublisher
from synthorg.messaging.transport.subjects import check_name, check_subject
from synthorg.messaging.transport.subscription import MessageCallback, Subscription
from synthorg.spool import Spool

if TYPE_CHECKING:
    from synthorg.config import Settings


class _RunningState:
    """What lasts from one `start` to its `stop`."""

    def __init__(self, driver: Driver, local_router: LocalRouter) -> None:
        self.driver = driver
        #: The subscriptions in this process that use the same broker.
        self.local_router = local_router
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
        self._connect_timeout = (
            self._settings.connect_timeout_seconds or settings.nats.connect_timeout_seconds
        )
        self._destination = f"{kind}:{settings.nats.stream_name_prefix}"
        self._broker = tuple(settings.nats.urls) or settings.api_url, self._settings.zmq.publish_url
        self._state: _RunningState | None = None
        self._last_subject: object = object()
        self._starting = asyncio.Lock()

    @property
    def is_running(self) -> bool:
        """Whether it has been started and not stopped."""
        return self._state is not None

    @property
    def is_connected(self) -> bool:
        """Whether it is running and has its broker."""
        return self._state is not None and self._state.driver.connected.is_set()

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
            if self._state is not None:
                return
            state = _RunningState(
                self._make_driver(), shared_router((self._destination, self._broker))
            )
            try:
                await self._start_driver(state, wait)
            except BaseException:
                await state.cleanup.aclose()
                raise
            self._state = state

    async def _start_driver(self, state: _RunningState, wait: bool) -> None:
        driver, started = state.driver, time.monotonic()
        state.cleanup.push_async_callback(driver.stop)
        await driver.start()
        inbox = await driver.subscribe(state.replies.pattern, "", state.replies.deliver)
        state.cleanup.push_async_callback(inbox)
        if self._spool is None:
            if wait:
                if not await driver.first_attempt(self._connect_timeout) and driver.refusal:
                    raise driver.refusal
                await self._wait_connected(
                    driver, started + self._connect_timeout - time.monotonic()
                )
            return
        publisher = ResilientPublisher(
            driver, self._spool, self._destination, state.local_router, self._settings
        )
        state.cleanup.push_async_callback(publisher.stop)
        await publisher.start()
        state.publish = publisher.publish

    async def stop(self) -> None:
        """Flush, let handlers finish what is buffered, end all subscriptions and disconnect."""
        await self._stop(failed=False)

    async def _stop(self, *, failed: bool) -> None:
        state = self._state
        if state is None or state.stopping:
            return
        state.stopping = True
        try:
            await _flush(state.driver)
            await asyncio.gather(*(each._stop_receiving(keep=True) for each in state.subscriptions))
            # Closed from this task, since a subscription asks which task is closing it.
            for subscription in state.subscriptions:
                await subscription._close(keep=True, failed=failed)
            await _flush(state.driver)
        finally:
            self._state = None
            state.replies.abandon()
            await state.cleanup.aclose()

    async def wait_ready(self, timeout: float | None = None) -> None:
        """Wait for a round trip to the broker, with every subscription in force.

        Raises `Unavailable` after `timeout` seconds, by default the connect timeout.
        """
        driver = self._running().driver
        await self._wait_connected(driver, self._connect_timeout if timeout is None else timeout)
        await driver.flush()

    def _on_connect(self, listener: Callable[[], None]) -> None:
        self._running().driver.on_connect.append(listener)

    async def _first_attempt(self, timeout: float) -> bool:
        return await self._running().driver.first_attempt(timeout)

    async def _wait_connected(self, driver: Driver, timeout: float) -> None:
        if not await wait_for_event(driver.connected, timeout):
            raise Unavailable(
                f"the {self._kind} transport cannot connect: {driver.problem or 'no future'}",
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
        state = self._state or self._running()
        if subject is not self._last_subject:
            check_subject(subject)
            self._last_subject = subject
        headers = tracing.with_trace(headers)
        if headers is None and message_id is None and not self._msgpack:
            await state.publish(Packet(subject, encode(payload, JSON)))
        else:
            await state.publish(pack(subject, payload, headers, self._msgpack, message_id))

    async def subscribe(
        self,
        subject: str,
        handler: MessageCallback | None = None,
        *,
        queue_group: str | None = None,
        durable: str | None = None,
    ) -> Subscription:
        """Receive what is published from now on. `*` matches one part, and `>` all the last.

        A `handler` gets one message at a time, and what it returns answers a request. One member
        of a `queue_group` gets each message. `durable` names a queue that NATS keeps.
        """
        state = self._running()
        if state.stopping:
            raise NotRunning("the transport is stopping")
        _check_subscription(subject, handler, queue_group, durable)
        subscription = Subscription(
            subject, queue_group, self._settings, self._respond, state.driver.send
        )
        detach: list[Detach] = subscription._detach
        if durable is not None:
            subscription._durable = True
            detach.append(
                await state.driver.subscribe_durable(subject, durable, subscription._enqueue)
            )
        else:
            group = queue_group or ""
            detach.append(await state.driver.subscribe(subject, group, subscription._enqueue))
            detach.append(
                state.local_router.add(
                    LocalSubscriber(subject, group, subscription._enqueue, subscription._key)
                )
            )
        if state.stopping:
            await subscription.unsubscribe()
            raise NotRunning("the transport was stopped")
        if handler is not None:
            subscription._start_handler(handler)
        state.subscriptions = [
            *(each for each in state.subscriptions if not each._finished),
            subscription,
        ]
        return subscription

    async def request(
        self,
        subject: str,
        payload: object = None,
        timeout: float = 5.0,
        *,
        headers: Mapping[str, str] | None = None,
    ) -> TransportMessage:
        """Return the first reply, or raise `NoReply`, a `TimeoutError`. It is never spooled."""
        state = self._running()
        check_subject(subject)
        if not (isinstance(timeout, int | float) and 0 < timeout < math.inf):
            raise InvalidRequest(f"timeout takes seconds above 0; got {timeout!r}", field="timeout")
        packet = pack(subject, payload, tracing.with_trace(headers), self._msgpack)
        packet.reply, future = state.replies.expect()
        timer = asyncio.get_running_loop().call_later(timeout, state.replies.resolve, packet.reply)
        try:
            await state.driver.send(packet)
            reply = await future
        finally:
            timer.cancel()
            state.replies.forget(packet.reply)
        if reply is not None:
            return self._read_reply(subject, reply)
        if self._state is not state:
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

    def _running(self) -> _RunningState:
        if self._state is None:
            raise NotRunning("the transport is not running; use `async with`, or await start()")
        return self._state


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
