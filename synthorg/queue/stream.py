"""The WorkQueue stream and its consumers. The server owns their settings; workers only bind."""

from collections.abc import Sequence
from typing import Any

import msgspec
import nats.errors

from synthorg.broker.connection import BrokerConnection
from synthorg.broker.subjects import (
    DEAD_CONSUMER,
    INCOMING_CONSUMER,
    ORIGIN_HEADER,
    Subjects,
    lane_consumer,
)
from synthorg.config import Settings
from synthorg.dispatch.window import DispatchedTask
from synthorg.errors import Unavailable
from synthorg.tasks.names import Lane
from synthorg.tasks.protocol import Ready
from synthorg.tasks.record import OutboxMessage
from synthorg.tasks.validation import MIB

_TIMEOUT = 3.0
_STREAM_MISSING = 10059
_SECOND = 10**9

_encode = msgspec.json.Encoder().encode


class BrokerRefusal(Unavailable):
    def __init__(self, error: dict[str, Any]) -> None:
        super().__init__(f"the broker refused: {error.get('description')}")
        self.number = error.get("err_code")


class TaskStream:
    def __init__(self, connection: BrokerConnection, settings: Settings) -> None:
        self._connection = connection
        self._settings = settings
        self.subjects = Subjects(settings.nats.stream_name_prefix)

    async def provide(self) -> None:
        """Make the stream and the server's own consumers, and drop all ready messages."""
        subjects = self.subjects
        config = {
            "name": subjects.stream,
            "subjects": [subjects.all_ready, subjects.dead(">"), subjects.incoming],
            "retention": "workqueue",
            "storage": "file",
            # Discarding old messages, or any age limit, would drop work silently.
            "discard": "new",
            "max_bytes": 256 * MIB,
            "max_consumers": 100_000,
            "num_replicas": self._settings.nats.replicas,
        }
        try:
            await self._call(f"$JS.API.STREAM.UPDATE.{subjects.stream}", _encode(config))
        except BrokerRefusal as refusal:
            if refusal.number != _STREAM_MISSING:
                raise
            await self._call(f"$JS.API.STREAM.CREATE.{subjects.stream}", _encode(config))
        purge = _encode({"filter": subjects.all_ready})
        await self._call(f"$JS.API.STREAM.PURGE.{subjects.stream}", purge)
        await self._provide_consumer(DEAD_CONSUMER, subjects.dead(">"))
        await self._provide_consumer(INCOMING_CONSUMER, subjects.incoming)

    async def check(self) -> None:
        """Raise if the stream was deleted under us."""
        await self._call(f"$JS.API.CONSUMER.INFO.{self.subjects.stream}.{INCOMING_CONSUMER}", b"")

    async def open_lane(self, lane: Lane) -> None:
        await self._provide_consumer(
            lane_consumer(lane), self.subjects.ready(lane, ">"), inactive_threshold=3600 * _SECOND
        )

    async def request_heartbeats(self) -> None:
        await self._connection.client.publish(self.subjects.heartbeat_request, b"")

    async def publish(self, offers: Sequence[DispatchedTask]) -> None:
        """Only the last message is confirmed: the reconciler covers the loss of any other.

        They carry no `Nats-Msg-Id`, since none is ever sent twice. After a failure their tasks
        go out under new generations.
        """
        client, subject = self._connection.client, self.subjects.ready
        messages = [
            (subject(each.key.lane, each.entry.id), _encode(Ready(each.entry.id, each.generation)))
            for each in offers
        ]
        for message in messages[:-1]:
            await client.publish(*message)
        await self._call(*messages[-1])

    async def publish_outbox_message(self, message: OutboxMessage) -> None:
        """Return once the broker has stored a dead letter's notice. A result is only sent."""
        body = message.body.encode()
        if message.kind == "result":
            await self._connection.client.publish(self.subjects.result(message.about), body)
        else:
            headers = {
                "Nats-Msg-Id": f"dead:{message.about}:{message.seq}",
                ORIGIN_HEADER: "server",
            }
            await self._call(self.subjects.dead(message.about), body, headers)

    async def _provide_consumer(self, name: str, subject: str, **more: object) -> None:
        config = {
            "durable_name": name,
            "filter_subject": subject,
            "ack_policy": "explicit",
            "ack_wait": int(self._settings.queue.ack_wait_seconds * _SECOND),
            # The engine counts attempts: the broker would keep a spent message for ever.
            "max_deliver": -1,
            # A nak'd message counts as pending, and enough of them would block fresh work.
            "max_ack_pending": -1,
            "max_waiting": 100_000,
            **more,
        }
        stream = self.subjects.stream
        request = _encode({"stream_name": stream, "config": config})
        await self._call(f"$JS.API.CONSUMER.CREATE.{stream}.{name}.{subject}", request)

    async def _call(self, subject: str, body: bytes, headers: dict[str, str] | None = None) -> None:
        try:
            reply = await self._connection.client.request(subject, body, _TIMEOUT, headers=headers)
        except nats.errors.NoRespondersError:
            raise Unavailable(
                "JetStream does not answer: its cluster is electing a leader, or it is not "
                "enabled on the broker (nats-server -js)"
            ) from None
        if error := msgspec.json.decode(reply.data).get("error"):
            raise BrokerRefusal(error)
