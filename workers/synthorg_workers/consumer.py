"""Ready messages: pulling them for free slots, and acking, nak'ing and extending them."""

import asyncio
import math
import time
from collections.abc import Callable

import msgspec
from nats.aio.msg import Msg

from synthorg.broker.connection import BROKER_ERRORS
from synthorg.broker.consumer import (
    ACK,
    NAK,
    Puller,
    delivery_count,
    delivery_id,
    nak_after,
    send_acks,
)
from synthorg.broker.subjects import lane_consumer
from synthorg.logs import get_logger
from synthorg.runtime.wakeup import Wakeup
from synthorg.tasks import names
from synthorg.tasks.names import Lane
from synthorg.tasks.protocol import Answer, Ready, UnreadableMessage
from synthorg_workers.server_client import ServerClient

log = get_logger("synthorg.worker")

#: A pull that is unanswered for this long is on an empty lane, and no longer reserves slots.
_RESERVED_SECONDS = 0.01
_MAX_REPORTED_BYTES = 256 * 1024

_decode = msgspec.json.Decoder(Ready).decode


class Consumer:
    """`capacity` says how many more messages fit, and `on_ready` gets each with its reply subject.

    With several lanes, more can be on their way than there is room for. The rest are nak'd.
    """

    def __init__(
        self,
        server: ServerClient,
        capacity: Callable[[], int],
        on_ready: Callable[[Ready, str], None],
    ) -> None:
        self._server = server
        self._capacity = capacity
        self._on_ready = on_ready
        self._lanes: set[Lane] = set()
        self._pullers: dict[Lane, Puller] = {}
        self._acks: list[tuple[str, bytes]] = []
        self._unreadable: list[Msg] = []
        self.wakeup = Wakeup()
        server.broker.on_change(lambda _connected: self.wakeup.set())

    def serve(self, lanes: set[Lane]) -> None:
        if lanes != self._lanes:
            self._lanes = lanes
            self.wakeup.set()

    def send_ack(self, reply: str, ack: bytes) -> None:
        self._acks.append((reply, ack))
        self.wakeup.set()

    def acknowledge(self, reply: str, answer: Answer) -> None:
        if answer.message != "nak":
            self.send_ack(reply, ACK)
        elif answer.refusal is not None and answer.refusal.code == "no_handler":
            # While the workers that have the handler are busy, it keeps coming back here.
            deliveries = delivery_count(reply)
            self.send_ack(reply, nak_after(answer.delay * min(1 + deliveries // 16, 10)))
        else:
            self.send_ack(reply, nak_after(answer.delay))

    async def run(self) -> None:
        """Run until cancelled."""
        while True:
            wait = math.inf
            # The stream's name is known only once the server has said where the broker is.
            if self._server.broker.is_connected:
                await self._sync_pullers()
                wait = await self._pull()
            await self.flush()
            while self._unreadable:
                await self._report(self._unreadable.pop(0))
            await self.wakeup.wait(wait)

    async def flush(self) -> None:
        if self._acks:
            acks, self._acks = self._acks, []
            await send_acks(self._server.broker, acks)

    async def _sync_pullers(self) -> None:
        if self._pullers.keys() == self._lanes:
            return
        broker, stream = self._server.broker, self._server.subjects.stream
        for lane in self._lanes - self._pullers.keys():
            consumer = lane_consumer(lane)
            self._pullers[lane] = Puller(broker, stream, consumer, self._receive, self.wakeup.set)
        await asyncio.gather(
            *(self._pullers.pop(lane).close() for lane in self._pullers.keys() - self._lanes)
        )

    async def _pull(self) -> float:
        """Share the capacity among lanes, least recently pulled first. Return the time to wait."""
        now, capacity, wait = time.monotonic(), self._capacity(), 1.0
        underfilled = []
        unreserved = capacity
        for puller in sorted(self._pullers.values(), key=lambda each: each.requested_at):
            if puller.retry_at > now:
                wait = min(wait, puller.retry_at - now)
                continue
            pending = puller.pending
            if pending < capacity:
                underfilled.append((puller, capacity - pending))
            if now - puller.requested_at < _RESERVED_SECONDS:
                unreserved -= pending
        for index, (puller, shortfall) in enumerate(underfilled):
            share = min(shortfall, math.ceil(unreserved / (len(underfilled) - index)))
            if share > 0:
                unreserved -= share
                await puller.request(share)
            if share < shortfall:
                wait = _RESERVED_SECONDS
        return wait

    def _receive(self, message: Msg) -> None:
        try:
            ready = _decode(message.data)
        except (ValueError, RecursionError):
            self._unreadable.append(message)
            self.wakeup.set()
            return
        if self._capacity() > 0:
            self._on_ready(ready, message.reply)
        else:
            self.send_ack(message.reply, NAK)

    async def _report(self, message: Msg) -> None:
        """Move a message that is not a ready message to the dead subject."""
        try:
            _decode(message.data)
        except (ValueError, RecursionError) as error:
            problem = f"not a ready message: {error}"[:1000]
        report = UnreadableMessage(
            message.subject, problem, message.data[:_MAX_REPORTED_BYTES], len(message.data)
        )
        token = message.subject.rpartition(".")[2]
        subject = self._server.subjects.dead(
            token if names.matches(names.ID_PATTERN, token) else "_"
        )
        ack = nak_after(1)
        try:
            headers = {"Nats-Msg-Id": f"unreadable:{delivery_id(message)}"}
            jetstream = self._server.broker.client.jetstream()
            await jetstream.publish(subject, msgspec.json.encode(report), 2, headers=headers)
            log.warning("a message was unreadable; see its dead letter", subject=message.subject)
            ack = ACK
        except BROKER_ERRORS:
            pass
        self.send_ack(message.reply, ack)
