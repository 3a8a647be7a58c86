"""What the bus keeps on JetStream: a stream, a bucket of channels, and a consumer per queue."""

import contextlib
from collections import deque
from collections.abc import AsyncIterator
from urllib.parse import unquote

import msgspec
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js import api
from nats.js.errors import APIError, BucketNotFoundError, NotFoundError

from synthorg.broker.connection import BROKER_ERRORS
from synthorg.broker.consumer import (
    fetch,
)
from synthorg.broker.jetstream import CONSUMER_MISSING, STREAM_EXISTS, escape, resource_name
from synthorg.broker.session import BrokerSession
from synthorg.config.messaging import BusRetention
from synthorg.messaging.bus.models import ChannelType, participants
from synthorg.messaging.encoding import MALFORMED
from synthorg.tasks.names import new_id

_EPOCH, _CHANNEL, _SUBSCRIBER = "synthorg.epoch", "synthorg.channel", "synthorg.subscriber"
_WRONG_LAST_SEQUENCE = (10071, 10164)

#: A message is acked as soon as it is received, so this only bounds the wait after a crash.
_ACK_WAIT_SECONDS = 5


class _ChannelRecord(msgspec.Struct):
    """A channel in the bucket. `creator` tells a retry from another process's call."""

    type: ChannelType
    creator: str = ""


class JetStreamStore:
    """The bus's names and calls on one connection. They raise what nats-py raises."""

    def __init__(self, session: BrokerSession, client: Client) -> None:
        self.session = session
        self.client = client
        self._js = client.jetstream()
        prefix = session.settings.stream_name_prefix
        self.stream, self._root = f"{prefix}_BUS", f"{prefix.lower()}.bus"
        self._bucket = f"{prefix}_BUS_CHANNELS"
        #: Changes when the stream is made anew, as after the broker lost its store.
        self.epoch = ""
        self.retention = 0

    async def provision(self, retention: BusRetention) -> None:
        try:
            config = (await self._js.stream_info(self.stream)).config
        except NotFoundError:
            config = await self._create_stream(retention.max_messages_per_channel)
        # A process that runs on defaults must not cut the history that another asked for.
        limit = retention.max_messages_per_channel
        if retention.model_fields_set and config.max_msgs_per_subject != limit:
            config = (await self._js.update_stream(config, max_msgs_per_subject=limit)).config
        self.epoch = (config.metadata or {}).get(_EPOCH, "")
        self.retention = config.max_msgs_per_subject
        try:
            await self._js.key_value(self._bucket)
        except BucketNotFoundError:
            replicas = self.session.settings.replicas
            await self._js.create_key_value(bucket=self._bucket, replicas=replicas)

    async def _create_stream(self, retention: int) -> api.StreamConfig:
        try:
            created = await self._js.add_stream(
                name=self.stream,
                subjects=[f"{self._root}.>"],
                max_msgs_per_subject=retention,
                max_consumers=100_000,
                num_replicas=self.session.settings.replicas,
                metadata={_EPOCH: new_id()},
            )
        except APIError as error:
            if error.err_code != STREAM_EXISTS:
                raise
            created = await self._js.stream_info(self.stream)
        return created.config

    def subject(self, channel: str) -> str:
        if ids := participants(channel):
            return f"{self._root}.direct.{':'.join(escape(each) for each in ids)}"
        return f"{self._root}.channel.{escape(channel, keep='#')}"

    def _key(self, channel: str) -> str:
        return f"$KV.{self._bucket}.{escape(channel).replace('%', '=')}"

    async def add_channel(self, name: str, kind: ChannelType, creator: str) -> bool:
        record = msgspec.json.encode(_ChannelRecord(kind, creator))
        only_if_new = {api.Header.EXPECTED_LAST_SUBJECT_SEQUENCE.value: "0"}
        try:
            await self._js.publish(self._key(name), record, headers=only_if_new)
        except APIError as error:
            if error.err_code not in _WRONG_LAST_SEQUENCE:
                raise
            return await self._record(name) == _ChannelRecord(kind, creator)
        return True

    async def channel_type(self, name: str) -> ChannelType | None:
        record = await self._record(name)
        return None if record is None else record.type

    async def _record(self, name: str) -> _ChannelRecord | None:
        try:
            stored = await self._js.get_last_msg(f"KV_{self._bucket}", self._key(name))
        except NotFoundError:
            return None
        return _read_record(stored.data or b"")

    async def channels(self) -> dict[str, ChannelType]:
        entries = await self.read(f"KV_{self._bucket}", f"$KV.{self._bucket}.>")
        return {
            unquote(entry.subject.rpartition(".")[2].replace("=", "%")): record.type
            for entry in entries
            if (record := _read_record(entry.data))
        }

    async def subscribers(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        offset = 0
        while page := await self._js.consumers_info(self.stream, offset):
            offset += len(page)
            for consumer in page:
                metadata = consumer.config.metadata or {}
                if _SUBSCRIBER in metadata:
                    found.setdefault(metadata[_CHANNEL], []).append(metadata[_SUBSCRIBER])
        return found

    async def queue_info(self, channel: str, subscriber: str) -> api.ConsumerInfo | None:
        try:
            name = resource_name(channel, subscriber)
            info: api.ConsumerInfo = await self._js.consumer_info(self.stream, name)
        except NotFoundError as error:
            if error.err_code != CONSUMER_MISSING:
                raise
            return None
        return info

    async def add_queue(self, channel: str, subscriber: str, from_offset: int | None) -> None:
        start: dict[str, object] = {"deliver_policy": api.DeliverPolicy.NEW}
        if from_offset is not None:
            start = _starting_at(from_offset)
        await self._js.add_consumer(
            self.stream,
            config=api.ConsumerConfig(
                durable_name=resource_name(channel, subscriber),
                filter_subject=self.subject(channel),
                ack_policy=api.AckPolicy.EXPLICIT,
                ack_wait=_ACK_WAIT_SECONDS,
                max_deliver=-1,
                # With one message out at a time, none can pass one that has to come again.
                max_ack_pending=1,
                metadata={_CHANNEL: channel, _SUBSCRIBER: subscriber},
            ).evolve(**start),
        )

    async def remove_queue(self, channel: str, subscriber: str) -> bool:
        try:
            await self._js.delete_consumer(self.stream, resource_name(channel, subscriber))
        except NotFoundError:
            return False
        return True

    async def append(self, channel: str, data: bytes, attempt_id: str) -> int:
        headers = {api.Header.MSG_ID.value: attempt_id}
        return (await self._js.publish(self.subject(channel), data, headers=headers)).seq

    async def read(self, stream: str, subject: str, last: int | None = None) -> list[Msg]:
        """Return what a subject holds now. Sequences are no guide: channels share them."""
        found: deque[Msg] = deque(maxlen=last)
        async with self._scan(stream, filter_subject=subject) as scan:
            remaining = scan.num_pending or 0
            while remaining > 0 and (
                batch := await fetch(self.session, stream, scan.name, min(remaining, 50))
            ):
                found.extend(batch)
                remaining -= len(batch)
        return list(found)

    async def evicted_between(self, after: int, before: int) -> int:
        """Count the offsets in between whose messages are gone, on whichever channel."""
        async with (
            self._scan(self.stream, **_starting_at(after + 1)) as early,
            self._scan(self.stream, **_starting_at(before)) as late,
        ):
            retained = max(0, (early.num_pending or 0) - (late.num_pending or 0))
        return max(0, before - after - 1 - retained)

    @contextlib.asynccontextmanager
    async def _scan(self, stream: str, **options: object) -> AsyncIterator[api.ConsumerInfo]:
        config = api.ConsumerConfig(
            ack_policy=api.AckPolicy.NONE, inactive_threshold=30, mem_storage=True, num_replicas=1
        )
        scan = await self._js.add_consumer(stream, config.evolve(**options))
        try:
            yield scan
        finally:
            with contextlib.suppress(*BROKER_ERRORS):
                await self._js.delete_consumer(stream, scan.name)


def _starting_at(offset: int) -> dict[str, object]:
    return {"deliver_policy": api.DeliverPolicy.BY_START_SEQUENCE, "opt_start_seq": max(1, offset)}


def _read_record(data: bytes) -> _ChannelRecord | None:
    try:
        return msgspec.json.decode(data, type=_ChannelRecord)
    except MALFORMED:
        return None
