"""The NATS driver.

With the default prefix, subjects and JSON go out unchanged, so that plain NATS clients can take
part. Another prefix goes before every subject. A header would do that job too, but doubles the
cost of a publish, and would let one deployment's subscribers pass for another's responders.
"""

import asyncio
import contextlib
import ssl
from collections.abc import Awaitable, Callable, Sequence

import nats.errors
from msgspec.structs import replace
from nats.aio.msg import Msg

from synthorg.broker.connection import BROKER_ERRORS, PersistentSubscription, SettingsResolver
from synthorg.broker.session import BrokerSession
from synthorg.config import NatsSettings, Settings
from synthorg.errors import TooLarge, Unavailable
from synthorg.messaging.transport.driver import AckCallback, Deliver, Detach, Driver, Packet
from synthorg.messaging.transport.message import ID, header_bytes
from synthorg.messaging.transport.nats_confirm import Confirmer
from synthorg.messaging.transport.nats_durable import DurableReader
from synthorg.messaging.transport.subjects import INBOX, INTERNAL

_BYTES_BETWEEN_YIELDS = 256 * 1024
_BYTES_BETWEEN_FLUSHES = 8 * 1024 * 1024
_STALL_SECONDS = 10

# A stream on a request's subject would store it, and its ack would pass for the reply. Told to
# expect another stream, it stores nothing and answers with an error that can be recognised.
_NOT_FOR_STREAMS = {"Nats-Expected-Stream": "-"}
_STREAM_DECLINED = b'{"error":{"code":400,"err_code":10060,'


class NatsDriver(Driver):
    def __init__(
        self,
        settings: Settings,
        source: NatsSettings | SettingsResolver,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        super().__init__()
        self._settings = settings.communication.transport
        self._session = BrokerSession(settings.nats, source, "transport", self._adopt_prefix, tls)
        self._connection = self._session.connection
        self._confirmer = Confirmer(self._session, self._settings.confirm_timeout_seconds)
        self._patterns: dict[PersistentSubscription, str] = {}
        self._unflushed = self._unwritten = 0
        self._adopt_prefix()

    @property
    def problem(self) -> str:
        return self._connection.last_error

    @property
    def refusal(self) -> Exception | None:
        return self._session.fatal_error

    def _adopt_prefix(self) -> None:
        self._root = self._session.events_prefix
        for subscription, pattern in self._patterns.items():
            subscription.subject = self._on_wire(pattern)

    def _on_wire(self, subject: str) -> str:
        return subject if subject.startswith(INBOX) else self._root + subject

    async def start(self) -> None:
        self._connection.on_change(self.set_connected)
        await self._confirmer.start()
        self._connection.start()

    async def stop(self) -> None:
        await self._session.stop()
        self.set_connected(False)

    async def send(self, packet: Packet) -> None:
        client, headers, size = self._connection.client, packet.headers, len(packet.data)
        if packet.reply:
            headers = headers | _NOT_FOR_STREAMS if headers else _NOT_FOR_STREAMS
        # nats-py counts no headers, and the server hangs up on a message that is too large.
        if headers:
            size += header_bytes(headers)
        if size > client.max_payload:
            raise TooLarge(self._session.too_large_message(size))
        subject = self._on_wire(packet.subject) if self._root else packet.subject
        try:
            await client.publish(subject, packet.data, packet.reply, headers or None)
        except (nats.errors.Error, OSError) as error:
            raise Unavailable(f"cannot publish: {error}", code="broker_unavailable") from error
        # Nothing else makes a busy publisher yield, or stops the client's buffer from growing.
        self._unwritten += size + 100
        if self._unwritten > _BYTES_BETWEEN_YIELDS:
            await self._let_client_write()

    async def _let_client_write(self) -> None:
        self._unflushed, self._unwritten = self._unflushed + self._unwritten, 0
        if self._unflushed > _BYTES_BETWEEN_FLUSHES:
            self._unflushed = 0
            await self._session.flush(_STALL_SECONDS)
        else:
            await asyncio.sleep(0)

    async def flush(self) -> None:
        await self._session.flush(self._settings.confirm_timeout_seconds)

    async def confirm(self, packets: Sequence[Packet]) -> list[str | None]:
        return await self._confirmer.confirm(
            [replace(packet, subject=self._on_wire(packet.subject)) for packet in packets]
        )

    def _read(self, message: Msg) -> Packet:
        headers = message.headers
        # An event's reply address is for the stream's ack.
        reply = "" if headers and ID in headers else message.reply
        return Packet(message.subject.removeprefix(self._root), message.data, headers, reply)

    async def subscribe(self, pattern: str, queue_group: str, deliver: Deliver) -> Detach:
        catches_all = pattern[0] in "*>"

        async def on_message(message: Msg) -> None:
            packet = self._read(message)
            # JetStream hands a stored message to its reader's inbox under its first subject.
            if not (
                catches_all
                and (packet.subject.startswith(INTERNAL) or message.reply.startswith("$JS."))
            ):
                await deliver(packet)

        async def on_reply(message: Msg) -> None:
            if message.headers or not message.data.startswith(_STREAM_DECLINED):
                await deliver(Packet(message.subject, message.data, message.headers))

        async def detach() -> None:
            try:
                # What the broker has sent to a member of a queue group goes to no other.
                if queue_group and subscription.active is not None:
                    with contextlib.suppress(Unavailable):
                        async with self._session.call(self._settings.confirm_timeout_seconds):
                            await subscription.active.drain()  # type: ignore[no-untyped-call]
            finally:
                self._patterns.pop(subscription, None)
                await self._connection.unsubscribe(subscription)
            await self._flush_if_connected()

        callback = on_reply if pattern.startswith(INBOX) else on_message
        subscription = await self._connection.subscribe(
            self._on_wire(pattern), callback, queue_group
        )
        self._patterns[subscription] = pattern
        try:
            await self._flush_if_connected()
        except BaseException:
            self._patterns.pop(subscription, None)
            await self._connection.unsubscribe(subscription)
            raise
        return detach

    async def _flush_if_connected(self) -> None:
        with contextlib.suppress(*BROKER_ERRORS):
            await self.flush()

    async def subscribe_durable(
        self, pattern: str, name: str, deliver: Callable[[Packet, AckCallback], Awaitable[None]]
    ) -> Detach:
        async def on_message(message: Msg, ack: AckCallback) -> None:
            await deliver(replace(self._read(message), reply=""), ack)

        reader = DurableReader(self._session, pattern, name, self._settings, on_message)
        await reader.start()
        return reader.stop
