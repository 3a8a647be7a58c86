"""The ZeroMQ driver: a PUB and a SUB socket, both connected to one proxy."""

import asyncio
import contextlib
import os
from collections.abc import Sequence
from urllib.parse import urlsplit

import msgspec
import zmq
import zmq.asyncio
from tenacity import AsyncRetrying, retry_if_exception_type, stop_after_delay, wait_fixed

from synthorg.config import Settings
from synthorg.errors import StartupError, Unavailable
from synthorg.logs import get_logger
from synthorg.messaging.background import wait_for_event
from synthorg.messaging.encoding import MALFORMED
from synthorg.messaging.errors import Unsupported
from synthorg.messaging.transport.driver import Deliver, Detach, Driver, Packet
from synthorg.messaging.transport.local_router import LocalRouter, LocalSubscriber
from synthorg.messaging.transport.zmq_proxy import HIGH_WATER_MARK, Proxy, load_curve
from synthorg.runtime.wakeup import cancel_and_wait

log = get_logger(__name__)

_MESSAGES_PER_YIELD = 100
_LOOPBACK = ("127.0.0.1", "localhost", "::1")


class ZmqDriver(Driver):
    """A message is two frames: the prefix and subject, which the proxy filters on, and a packet."""

    has_queue_groups = False

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._settings = settings.communication.transport.zmq
        self._timeout = settings.communication.transport.confirm_timeout_seconds
        self._root = f"{settings.nats.stream_name_prefix} "
        self._curve = load_curve(self._settings)
        self._router = LocalRouter()
        self._probes: dict[bytes, asyncio.Event] = {}
        self._disconnects = self._sent = 0
        self._lost = asyncio.Event()
        self._problem = ""
        self._proxy: Proxy | None = None
        self._tasks: list[asyncio.Task[None]] = []
        self._context = zmq.asyncio.Context()
        # PUB always polls as writable, so pyzmq cannot wait on it; `_send_frames` does.
        self._out = self._context.socket(zmq.PUB, socket_class=zmq.Socket)  # type: ignore[arg-type]
        self._out.setsockopt(zmq.XPUB_NODROP, 1)
        self._in = self._context.socket(zmq.SUB)

    @property
    def problem(self) -> str:
        return self._problem

    async def start(self) -> None:
        if self._settings.start_proxy:
            self._proxy = Proxy(self._settings, self._curve)
        self._start_proxy_if_absent()
        urls = (self._settings.publish_url, self._settings.subscribe_url)
        for socket, url in zip((self._out, self._in), urls, strict=True):
            socket.hwm, socket.linger, socket.ipv6 = HIGH_WATER_MARK, 0, "[" in url
            socket.heartbeat_ivl, socket.heartbeat_timeout = 2000, 10_000
            if self._curve is not None:
                socket.curve_publickey = self._curve.public
                socket.curve_secretkey = self._curve.secret
                socket.curve_serverkey = self._curve.proxy
            address = f"inproc://monitor-{os.urandom(8).hex()}"
            socket.monitor(address, zmq.EVENT_DISCONNECTED)
            monitor = self._context.socket(zmq.PAIR)
            monitor.connect(address)
            self._tasks.append(asyncio.create_task(self._watch(monitor), name="zmq monitor"))
            socket.connect(url)
        self._tasks.append(asyncio.create_task(self._read(), name="zmq reader"))
        self._tasks.append(asyncio.create_task(self._reconnect_loop(), name="zmq connection"))

    async def stop(self) -> None:
        self.set_connected(False)
        for socket in (self._out, self._in):
            socket.monitor(None, 0)
        while self._tasks:
            await cancel_and_wait(self._tasks.pop())
        self._context.destroy(linger=0)
        if self._proxy is not None:
            await asyncio.to_thread(self._proxy.stop)

    def _start_proxy_if_absent(self) -> None:
        """Left to decide, the first process on this host runs the proxy; the next takes over."""
        urls = (self._settings.publish_url, self._settings.subscribe_url)
        if (
            self._settings.start_proxy is None
            and self._proxy is None
            and all(urlsplit(url).hostname in _LOOPBACK for url in urls)
            and (self._curve is None or self._curve.proxy == self._curve.public)
        ):
            with contextlib.suppress(StartupError):
                self._proxy = Proxy(self._settings, self._curve)

    async def _watch(self, monitor: zmq.asyncio.Socket) -> None:
        while True:
            await monitor.recv_multipart()
            self._disconnects += 1
            self.set_connected(False)
            self._lost.set()
            for echo in self._probes.values():
                echo.set()

    async def _reconnect_loop(self) -> None:
        while True:
            await AsyncRetrying(retry=retry_if_exception_type(Unavailable), wait=wait_fixed(0.05))(
                self._connect
            )
            self._lost.clear()
            self.set_connected(True)
            await self._lost.wait()
            log.warning("lost the ZeroMQ proxy; retrying", url=self._settings.publish_url)

    async def _connect(self) -> None:
        try:
            await self._handshake(self._timeout if self._problem else min(0.5, self._timeout))
        except Unavailable:
            self._problem = (
                f"no proxy answers at {self._settings.publish_url}; one process must start it, "
                "and the CURVE keys must match"
            )
            self._start_proxy_if_absent()
            raise
        self._problem = ""

    async def _handshake(self, timeout: float) -> None:
        """Send a probe through the proxy and back, behind all messages and subscriptions so far."""
        topic, disconnects = b"probe:" + os.urandom(12), self._disconnects
        echo = self._probes[topic] = asyncio.Event()
        self._in.subscribe(topic)
        try:
            async with asyncio.timeout(timeout):
                # The probe can reach the proxy before the subscription to it, and is then lost.
                pause = 0.002
                while not echo.is_set():
                    await self._send_frames(topic, b"")
                    await wait_for_event(echo, pause)
                    pause = min(2 * pause, 0.05)
        except TimeoutError:
            raise Unavailable("the proxy does not answer", code="broker_unavailable") from None
        finally:
            del self._probes[topic]
            if not self._in.closed:
                self._in.unsubscribe(topic)
        if disconnects != self._disconnects:
            raise Unavailable("the proxy was lost", code="broker_unavailable")

    async def _send_frames(self, topic: bytes, body: bytes) -> None:
        if self._out.closed:
            raise Unavailable("the transport was stopped", code="broker_unavailable")
        with contextlib.suppress(zmq.Again):
            self._out.send_multipart([topic, body], zmq.NOBLOCK)
            return
        try:
            async for attempt in AsyncRetrying(
                retry=retry_if_exception_type(zmq.Again),
                wait=wait_fixed(0.005),
                stop=stop_after_delay(self._timeout),
                reraise=True,
            ):
                with attempt:
                    self._out.send_multipart([topic, body], zmq.NOBLOCK)
        except zmq.ZMQError:
            raise Unavailable("the proxy takes no messages", code="broker_unavailable") from None

    def _check_connected(self) -> None:
        if not self.connected.is_set():
            raise Unavailable("the ZeroMQ proxy is not connected", code="broker_unavailable")

    async def send(self, packet: Packet) -> None:
        self._check_connected()
        await self._send_frames(
            f"{self._root}{packet.subject} ".encode(), msgspec.msgpack.encode(packet)
        )
        # A publisher that never yielded would not learn of a lost connection.
        self._sent += 1
        if self._sent % _MESSAGES_PER_YIELD == 0:
            await asyncio.sleep(0)

    async def flush(self) -> None:
        self._check_connected()
        await self._handshake(self._timeout)

    async def confirm(self, packets: Sequence[Packet]) -> list[str | None]:
        disconnects = self._disconnects
        refusals = await super().confirm(packets)
        if disconnects != self._disconnects:
            raise Unavailable("the proxy was lost", code="broker_unavailable")
        return refusals

    async def _read(self) -> None:
        while True:
            for _ in range(_MESSAGES_PER_YIELD):
                await self._dispatch(await self._in.recv_multipart())
            await asyncio.sleep(0)

    async def _dispatch(self, frames: list[bytes]) -> None:
        if frames[0].startswith(b"probe:"):
            if echo := self._probes.get(frames[0]):
                echo.set()
            return
        try:
            packet = msgspec.msgpack.decode(frames[-1], type=Packet)
        except MALFORMED as error:
            log.warning(
                "skipped a malformed message", topic=repr(frames[0][:100]), error=str(error)
            )
            return
        for subscriber in self._router.select(packet.subject):
            await subscriber.deliver(packet)

    async def subscribe(self, pattern: str, queue_group: str, deliver: Deliver) -> Detach:
        if queue_group:
            raise Unsupported(
                "the zmq transport has no queue groups, since its proxy sends every message to "
                "every subscriber; use communication.transport.type: nats"
            )
        # The proxy filters on the part before the first wildcard, and the router on the rest.
        topic = f"{self._root}{pattern} ".partition("*")[0].partition(">")[0].encode()
        remove = self._router.add(LocalSubscriber(pattern, "", deliver))
        self._in.subscribe(topic)

        async def detach() -> None:
            await remove()
            if not self._in.closed:
                self._in.unsubscribe(topic)

        try:
            with contextlib.suppress(Unavailable):
                await self.flush()
        except BaseException:
            await detach()
            raise
        return detach
