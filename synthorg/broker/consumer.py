"""Pulling from a JetStream consumer, and answering its messages."""

import contextlib
import time
from collections.abc import Callable, Iterable

from nats.aio.msg import Msg

from synthorg.broker.connection import BROKER_ERRORS, BrokerConnection, Interest
from synthorg.tasks.names import new_id

ACK, NAK, IN_PROGRESS = b"+ACK", b"-NAK", b"+WPI"

_PULL_SECONDS = 5
_AFTER_A_REFUSAL = 0.25


def nak_after(seconds: float) -> bytes:
    return b'-NAK {"delay":%d}' % (seconds * 1e9)


async def answer(connection: BrokerConnection, verdicts: Iterable[tuple[str, bytes]]) -> None:
    """Send each verdict to its reply subject. One that is lost only means a redelivery."""
    with contextlib.suppress(*BROKER_ERRORS):
        client = connection.client
        for reply, verdict in verdicts:
            await client.publish(reply, verdict)


class Puller:
    """Asks a consumer for so many messages, and hands over each as it comes.

    nats-py's `fetch` is not used: it cannot ask for more while a pull is open, and one that is
    cancelled lives on and captures a message. Here only the broker ends a pull.
    """

    def __init__(
        self,
        connection: BrokerConnection,
        stream: str,
        consumer: str,
        on_message: Callable[[Msg], None],
        on_ended: Callable[[], None],
    ) -> None:
        self._connection = connection
        self._subject = f"$JS.API.CONSUMER.MSG.NEXT.{stream}.{consumer}"
        self._on_message = on_message
        self._on_ended = on_ended
        self._inbox = f"_INBOX.{new_id()}"
        self._interest: Interest | None = None
        self._asked = 0
        self._client: object = None
        #: When it last asked, and before when it should not ask again, on the monotonic clock.
        self.asked_at = 0.0
        self.rest_until = 0.0

    @property
    def awaited(self) -> int:
        """How many messages may still come."""
        if self._asked and (
            not self._connection.is_connected
            or self._connection.client is not self._client
            # The notice that a pull has ended can be lost.
            or time.monotonic() > self.asked_at + _PULL_SECONDS + 1
        ):
            self._asked = 0
        return self._asked

    async def ask(self, count: int) -> None:
        self.asked_at = time.monotonic()
        try:
            client = self._connection.client
            if self._interest is None:
                self._interest = await self._connection.subscribe(self._inbox, self._receive)
            self._asked, self._client = self.awaited + count, client
            request = b'{"batch":%d,"expires":%d}' % (count, _PULL_SECONDS * 10**9)
            await client.publish(self._subject, request, reply=self._inbox)
        except BROKER_ERRORS:
            self._rest()

    async def close(self) -> None:
        """Stop listening, which ends the open pulls. What is on its way is still handed over."""
        interest, self._interest, self._asked = self._interest, None, 0
        if interest is not None:
            await self._connection.unsubscribe(interest, drain=True)

    async def _receive(self, message: Msg) -> None:
        if message.reply:
            self._asked = max(0, self._asked - 1)
            self._on_message(message)
            return
        status = message.headers or {}
        unserved = status.get("Nats-Pending-Messages", "")
        if status.get("Status") == "408" and unserved.isdigit():
            self._asked = max(0, self._asked - int(unserved))
        else:
            # The consumer is gone or has a new leader. The server puts that right.
            self._rest()
        self._on_ended()

    def _rest(self) -> None:
        self._asked, self.rest_until = 0, time.monotonic() + _AFTER_A_REFUSAL


def delivery_id(message: Msg) -> str:
    """What a redelivery has in common with the first. Sequences alone restart after a wipe."""
    about = message.metadata
    return f"{about.sequence.stream}@{about.timestamp.timestamp()}"
