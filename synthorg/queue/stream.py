"""The WorkQueue stream and its consumers. The server owns their settings; workers only bind."""

import contextlib
from collections.abc import Iterator, Sequence

import msgspec
from nats.js import JetStreamContext, api
from nats.js.errors import APIError, NoStreamResponseError

from synthorg.broker.connection import BrokerConnection
from synthorg.broker.jetstream import STREAM_MISSING, is_no_responders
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

_encode = msgspec.json.Encoder().encode


class TaskStream:
    def __init__(self, connection: BrokerConnection, settings: Settings) -> None:
        self._connection = connection
        self._settings = settings
        self.subjects = Subjects(settings.nats.stream_name_prefix)

    async def provision(self) -> None:
        """Make the stream and the server's own consumers, and drop all ready messages."""
        subjects = self.subjects
        config = api.StreamConfig(
            name=subjects.stream,
            subjects=[subjects.all_ready, subjects.dead(">"), subjects.incoming],
            retention=api.RetentionPolicy.WORK_QUEUE,
            storage=api.StorageType.FILE,
            # Discarding old messages, or any age limit, would drop work silently.
            discard=api.DiscardPolicy.NEW,
            max_bytes=256 * MIB,
            max_consumers=100_000,
            num_replicas=self._settings.nats.replicas,
        )
        with self._jetstream() as jetstream:
            try:
                await jetstream.update_stream(config)
            except APIError as error:
                if error.err_code != STREAM_MISSING:
                    raise
                await jetstream.add_stream(config)
            await jetstream.purge_stream(subjects.stream, subject=subjects.all_ready)
        await self._ensure_consumer(DEAD_CONSUMER, subjects.dead(">"))
        await self._ensure_consumer(INCOMING_CONSUMER, subjects.incoming)

    async def check(self) -> None:
        """Raise if the stream was deleted under us."""
        with self._jetstream() as jetstream:
            await jetstream.consumer_info(self.subjects.stream, INCOMING_CONSUMER)

    async def open_lane(self, lane: Lane) -> None:
        await self._ensure_consumer(
            lane_consumer(lane), self.subjects.ready(lane, ">"), inactive_threshold=3600
        )

    async def request_heartbeats(self) -> None:
        await self._connection.client.publish(self.subjects.heartbeat_request, b"")

    async def publish(self, tasks: Sequence[DispatchedTask]) -> None:
        """Only the last message is confirmed: the reconciler covers the loss of any other.

        They carry no `Nats-Msg-Id`, since none is ever sent twice. After a failure their tasks
        go out under new generations.
        """
        client, subject = self._connection.client, self.subjects.ready
        messages = [
            (subject(each.lane, each.task.id), _encode(Ready(each.task.id, each.generation)))
            for each in tasks
        ]
        for message in messages[:-1]:
            await client.publish(*message)
        with self._jetstream() as jetstream:
            await jetstream.publish(*messages[-1])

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
            with self._jetstream() as jetstream:
                await jetstream.publish(self.subjects.dead(message.about), body, headers=headers)

    async def _ensure_consumer(
        self, name: str, subject: str, inactive_threshold: float | None = None
    ) -> None:
        config = api.ConsumerConfig(
            # With `name`, the request's subject holds the filter, which permissions can match.
            name=name,
            durable_name=name,
            filter_subject=subject,
            ack_policy=api.AckPolicy.EXPLICIT,
            ack_wait=self._settings.queue.ack_wait_seconds,
            # The engine counts attempts: the broker would keep a spent message for ever.
            max_deliver=-1,
            # A nak'd message counts as pending, and enough of them would block fresh work.
            max_ack_pending=-1,
            max_waiting=100_000,
            inactive_threshold=inactive_threshold,
        )
        with self._jetstream() as jetstream:
            await jetstream.add_consumer(self.subjects.stream, config)

    @contextlib.contextmanager
    def _jetstream(self) -> Iterator[JetStreamContext]:
        """JetStream on the present connection. Its errors come out as `Unavailable`."""
        try:
            yield self._connection.client.jetstream(timeout=_TIMEOUT)
        except (APIError, NoStreamResponseError) as error:
            if isinstance(error, APIError) and not is_no_responders(error):
                raise Unavailable(f"the broker refused: {error.description}") from None
            raise Unavailable(
                "JetStream does not answer: its cluster is electing a leader, or it is not "
                "enabled on the broker (nats-server -js)"
            ) from None
