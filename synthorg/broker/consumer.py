"""Pulling from a JetStream consumer, and acknowledging its messages.

`Puller` keeps pulls open, and `fetch` makes a single one. nats-py's own `fetch` is not used: it
cannot ask without waiting, or for more while a pull is open, and it gives up on its own clock
while the pull lives on and captures a message. Here only the broker ends a pull.
"""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterable

from nats.aio.client import Client
from nats.aio.msg import Msg

from synthorg.broker.connection import BROKER_ERRORS, BrokerConnection, PersistentSubscription
from synthorg.broker.session import BrokerSession
from synthorg.errors import Unavailable
from synthorg.tasks.names import new_id

ACK, NAK, IN_PROGRESS = b"+ACK", b"-NAK", b"+WPI"

#: The code of the `Unavailable` that `fetch` raises when the consumer does not exist.
NO_CONSUMER = "no_consumer"

_PULL_SECONDS = 5
_RETRY_SECONDS = 0.25
_NO_MESSAGES, _EXPIRED, _NO_RESPONDERS = "404", "408", "503"


def nak_after(seconds: float) -> bytes:
    return b'-NAK {"delay":%d}' % (seconds * 1e9)


async def send_acks(connection: BrokerConnection, acks: Iterable[tuple[str, bytes]]) -> None:
    """Send each ack or nak to its reply subject. One that is lost only means a redelivery.

    `Msg.ack` would use the client that received the message, which a reconnect replaces.
    """
    with contextlib.suppress(*BROKER_ERRORS):
        client = connection.client
        for reply, ack in acks:
            await client.publish(reply, ack)


async def send_ack(connection: BrokerConnection, message: Msg, ack: bytes) -> None:
    await send_acks(connection, [(message.reply, ack)])


async def _send_pull(
    client: Client, stream: str, consumer: str, inbox: str, batch: int, wait: float
) -> None:
    if wait:
        request = b'{"batch":%d,"expires":%d}' % (batch, max(int(wait * 1e9), 1_000_000))
    else:
        request = b'{"batch":%d,"no_wait":true}' % batch
    await client.publish(f"$JS.API.CONSUMER.MSG.NEXT.{stream}.{consumer}", request, reply=inbox)


async def fetch(
    session: BrokerSession, stream: str, consumer: str, batch: int, wait: float = 0
) -> list[Msg]:
    """Return up to `batch` messages, waiting `wait` seconds for them. If cancelled, nak them."""
    messages: list[Msg] = []
    status: dict[str, str] = {}
    ended = asyncio.Event()

    async def collect(message: Msg) -> None:
        if message.reply:
            messages.append(message)
        else:
            status.update(message.headers or {})
        if not message.reply or len(messages) == batch:
            ended.set()

    async with session.call(wait + 5) as client:
        inbox = await client.subscribe(client.new_inbox(), cb=collect)
        try:
            await _send_pull(client, stream, consumer, inbox.subject, batch, wait)
            await ended.wait()
        except asyncio.CancelledError:
            if not wait and client.is_connected:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(1):
                        await ended.wait()
            for message in messages:
                await send_ack(session.connection, message, NAK)
            raise
        finally:
            with contextlib.suppress(*BROKER_ERRORS):
                await inbox.unsubscribe()
    if not messages and status.get("Status") not in (_NO_MESSAGES, _EXPIRED):
        cause = status.get("Description", "it does not answer")
        code = NO_CONSUMER if status.get("Status") == _NO_RESPONDERS else "broker_unavailable"
        raise Unavailable(f"cannot read consumer {consumer}: {cause}", code=code)
    return messages


class Puller:
    """Requests messages from a consumer, and passes each to `on_message` as it arrives."""

    def __init__(
        self,
        connection: BrokerConnection,
        stream: str,
        consumer: str,
        on_message: Callable[[Msg], None],
        on_ended: Callable[[], None],
    ) -> None:
        self._connection = connection
        self._stream = stream
        self._consumer = consumer
        self._on_message = on_message
        self._on_ended = on_ended
        self._inbox = f"_INBOX.{new_id()}"
        self._subscription: PersistentSubscription | None = None
        self._pending = 0
        self._client: object = None
        #: When it last asked, and before when it should not ask again, on the monotonic clock.
        self.requested_at = 0.0
        self.retry_at = 0.0

    @property
    def pending(self) -> int:
        """How many messages may still come."""
        if self._pending and (
            not self._connection.is_connected
            or self._connection.client is not self._client
            # The notice that a pull has ended can be lost.
            or time.monotonic() > self.requested_at + _PULL_SECONDS + 1
        ):
            self._pending = 0
        return self._pending

    async def request(self, count: int) -> None:
        self.requested_at = time.monotonic()
        try:
            client = self._connection.client
            if self._subscription is None:
                self._subscription = await self._connection.subscribe(self._inbox, self._receive)
            self._pending, self._client = self.pending + count, client
            await _send_pull(
                client, self._stream, self._consumer, self._inbox, count, _PULL_SECONDS
            )
        except BROKER_ERRORS:
            self._back_off()

    async def close(self) -> None:
        """Stop listening, which ends the open pulls. What is on its way is still handed over."""
        subscription, self._subscription, self._pending = self._subscription, None, 0
        if subscription is not None:
            await self._connection.unsubscribe(subscription, drain=True)

    async def _receive(self, message: Msg) -> None:
        if message.reply:
            self._pending = max(0, self._pending - 1)
            self._on_message(message)
            return
        status = message.headers or {}
        unserved = status.get("Nats-Pending-Messages", "")
        if status.get("Status") == _EXPIRED and unserved.isdigit():
            self._pending = max(0, self._pending - int(unserved))
        else:
            # The consumer is gone or has a new leader. The server repairs that.
            self._back_off()
        self._on_ended()

    def _back_off(self) -> None:
        self._pending, self.retry_at = 0, time.monotonic() + _RETRY_SECONDS


def delivery_id(message: Msg) -> str:
    """What a redelivery has in common with the first. Sequences alone restart after a wipe."""
    metadata = message.metadata
    return f"{metadata.sequence.stream}@{metadata.timestamp.timestamp()}"


def delivery_count(reply: str) -> int:
    """How often the message with this reply subject has been delivered."""
    # $JS.ACK.[<domain>.<account>.]<stream>.<consumer>.<deliveries>.<four more numbers>
    tokens = reply.split(".")
    return int(tokens[4 if len(tokens) == 9 else 6])
