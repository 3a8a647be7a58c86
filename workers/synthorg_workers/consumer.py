"""Ready messages: pulling them for free slots, and acking, nak'ing and extending them."""

import asyncio
import math
import time
from collections.abc import Callable

import msgspec
from nats.aio.msg import Msg

from synthorg.broker.connection import BROKER_ERRORS
from synthorg.broker.consumer import ACK, NAK, Puller, answer, delivery_id, nak_after
from synthorg.broker.subjects import lane_consumer
from synthorg.logs import get_logger
from synthorg.runtime.wakeup import Alarm
from synthorg.tasks import names
from synthorg.tasks.names import Lane
from synthorg.tasks.protocol import Answer, Ready, Unreadable
from synthorg_workers.server_client import Server

log = get_logger("synthorg.worker")

#: A pull that is unanswered for this long is on an empty lane, and no longer reserves slots.
_RESERVED_SECONDS = 0.01
_RUBBISH_KEPT = 256 * 1024

_decode = msgspec.json.Decoder(Ready).decode


class Intake:
    """`room` says how many more messages are wanted, and `take` gets each with its reply subject.

    With several lanes, more can be on their way than there is room for. The rest are nak'd.
    """

    def __init__(
        self, server: Server, room: Callable[[], int], take: Callable[[Ready, str], None]
    ) -> None:
        self._server = server
        self._room = room
        self._take = take
        self._lanes: set[Lane] = set()
        self._pullers: dict[Lane, Puller] = {}
        self._verdicts: list[tuple[str, bytes]] = []
        self._rubbish: list[Msg] = []
        self._last_reply = ""
        self.alarm = Alarm()
        server.broker.on_change(lambda _connected: self.alarm.ring())

    @property
    def more_are_waiting(self) -> bool:
        """A reply subject ends with the number of messages that were behind its own."""
        return bool(self._last_reply) and not self._last_reply.endswith(".0")

    def serve(self, lanes: set[Lane]) -> None:
        if lanes != self._lanes:
            self._lanes = lanes
            self.alarm.ring()

    def tell(self, reply: str, verdict: bytes) -> None:
        self._verdicts.append((reply, verdict))
        self.alarm.ring()

    def settle(self, reply: str, answer: Answer) -> None:
        if answer.message != "nak":
            self.tell(reply, ACK)
        elif answer.refusal is not None and answer.refusal.code == "no_handler":
            # While the workers that have the handler are busy, it keeps coming back here.
            deliveries = Msg.Metadata._from_reply(reply).num_delivered
            self.tell(reply, nak_after(answer.delay * min(1 + deliveries // 16, 10)))
        else:
            self.tell(reply, nak_after(answer.delay))

    async def run(self) -> None:
        """Run until cancelled."""
        while True:
            wait = math.inf
            # The stream's name is known only once the server has said where the broker is.
            if self._server.broker.is_connected:
                await self._follow_lanes()
                wait = await self._pull()
            await self.flush()
            while self._rubbish:
                await self._report(self._rubbish.pop(0))
            await self.alarm.wait(wait)

    async def flush(self) -> None:
        if self._verdicts:
            verdicts, self._verdicts = self._verdicts, []
            await answer(self._server.broker, verdicts)

    async def _follow_lanes(self) -> None:
        if self._pullers.keys() == self._lanes:
            return
        broker, stream = self._server.broker, self._server.subjects.stream
        for lane in self._lanes - self._pullers.keys():
            consumer = lane_consumer(lane)
            self._pullers[lane] = Puller(broker, stream, consumer, self._receive, self.alarm.ring)
        await asyncio.gather(
            *(self._pullers.pop(lane).close() for lane in self._pullers.keys() - self._lanes)
        )

    async def _pull(self) -> float:
        """Share the room among the lanes, the longest unasked first. Say when to look again."""
        now, room, wait = time.monotonic(), self._room(), 1.0
        hungry = []
        unreserved = room
        for puller in sorted(self._pullers.values(), key=lambda each: each.asked_at):
            if puller.rest_until > now:
                wait = min(wait, puller.rest_until - now)
                continue
            awaited = puller.awaited
            if awaited < room:
                hungry.append((puller, room - awaited))
            if now - puller.asked_at < _RESERVED_SECONDS:
                unreserved -= awaited
        for place, (puller, lacking) in enumerate(hungry):
            share = min(lacking, math.ceil(unreserved / (len(hungry) - place)))
            if share > 0:
                unreserved -= share
                await puller.ask(share)
            if share < lacking:
                wait = _RESERVED_SECONDS
        return wait

    def _receive(self, message: Msg) -> None:
        try:
            ready = _decode(message.data)
        except (ValueError, RecursionError):
            self._rubbish.append(message)
            self.alarm.ring()
            return
        self._last_reply = message.reply
        if self._room() > 0:
            self._take(ready, message.reply)
        else:
            self.tell(message.reply, NAK)

    async def _report(self, message: Msg) -> None:
        """Move a message that is not a ready message to the dead subject."""
        try:
            _decode(message.data)
        except (ValueError, RecursionError) as error:
            problem = f"not a ready message: {error}"[:1000]
        report = Unreadable(
            message.subject, problem, message.data[:_RUBBISH_KEPT], len(message.data)
        )
        token = message.subject.rpartition(".")[2]
        subject = self._server.subjects.dead(
            token if names.matches(names.ID_PATTERN, token) else "_"
        )
        verdict = nak_after(1)
        try:
            headers = {"Nats-Msg-Id": f"unreadable:{delivery_id(message)}"}
            stored = await self._server.broker.client.request(
                subject, msgspec.json.encode(report), 2, headers=headers
            )
            if "error" not in msgspec.json.decode(stored.data):
                log.warning(
                    "a message was unreadable; see its dead letter", subject=message.subject
                )
                verdict = ACK
        except BROKER_ERRORS:
            pass
        self.tell(message.reply, verdict)
