"""The bus on JetStream. Any number of processes share its channels, queues and history."""

import asyncio
import ssl
from collections.abc import Awaitable, Callable
from typing import TypeVar

from nats.js.errors import APIError, NoStreamResponseError
from tenacity import AsyncRetrying, retry_if_exception_type, stop_after_delay, wait_exponential

from synthorg.broker.connection import SettingsResolver
from synthorg.broker.jetstream import NO_JETSTREAM, STREAM_MISSING
from synthorg.broker.session import BrokerSession
from synthorg.config.messaging import MessageBusSettings, NatsSettings
from synthorg.errors import ConfigError, TooLarge, Unavailable
from synthorg.messaging.bus.base import MessageBus, Stored
from synthorg.messaging.bus.jetstream_store import JetStreamStore
from synthorg.messaging.bus.models import ChannelType
from synthorg.messaging.bus.reader import QueueReader
from synthorg.messaging.errors import NotRunning, NotSubscribed
from synthorg.tasks.names import new_id

T = TypeVar("T")

_CALL_SECONDS = 15
_HEADER_BYTES = 100
_BYTES_BETWEEN_FLUSHES = 1024 * 1024


class JetStreamBus(MessageBus):
    """A call waits for an absent broker for the connect timeout, then raises `Unavailable`."""

    _backend = "nats"
    _session: BrokerSession

    def __init__(
        self,
        settings: MessageBusSettings,
        source: NatsSettings | SettingsResolver,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        super().__init__(settings)
        self._tls = tls
        self._source = source
        self._opened = False
        self._store: JetStreamStore | None = None
        self._epoch: str | None = None
        self._provisioning = asyncio.Lock()
        self._readers: dict[tuple[str, str], QueueReader] = {}
        self._unflushed = 0
        # No channel is ever deleted, so this cache cannot be wrong. With the queues that were
        # used here, it is also what this process restores if the broker loses its store.
        self._channel_types: dict[str, ChannelType] = {}
        self._queues: set[tuple[str, str]] = set()

    async def _open(self) -> None:
        self._session = BrokerSession(self._settings.nats, self._source, "bus", tls=self._tls)
        self._opened = True
        self._session.connection.start()
        await self._call(lambda _: asyncio.sleep(0))

    async def _close(self) -> None:
        self._opened = False
        readers, self._readers = self._readers, {}
        await asyncio.gather(*(reader.close() for reader in readers.values()))
        await self._session.stop()
        self._store = None

    async def _get_store(self) -> JetStreamStore:
        """Return the store, provisioned once on each connection."""
        if self._store is not None and self._store.client is self._session.connection.client:
            return self._store
        async with self._provisioning, self._session.call(_CALL_SECONDS) as client:
            if self._store is None or self._store.client is not client:
                store = JetStreamStore(self._session, client)
                try:
                    await store.provision(self._settings.retention)
                except APIError as error:
                    if error.code == 400 or error.err_code in NO_JETSTREAM:
                        raise ConfigError(
                            f"JetStream refused the stream {store.stream}: {error.description}"
                        ) from None
                    raise
                if self._epoch not in (None, store.epoch):
                    await self._restore(store)
                self._store, self._epoch = store, store.epoch
            return self._store

    async def _restore(self, store: JetStreamStore) -> None:
        self._log.warning("the broker lost the bus's messages; restoring channels and subscribers")
        for name, kind in list(self._channel_types.items()):
            await store.add_channel(name, kind, new_id())
        for channel, subscriber in list(self._queues):
            if await store.queue_info(channel, subscriber) is None:
                await store.add_queue(channel, subscriber, 0)

    async def _call(self, action: Callable[[JetStreamStore], Awaitable[T]]) -> T:
        """Run an action that is safe to repeat."""
        try:
            return await self._call_once(action)
        except Unavailable:
            retrying = AsyncRetrying(
                retry=retry_if_exception_type(Unavailable),
                wait=wait_exponential(multiplier=0.01, max=0.2),
                stop=stop_after_delay(self._settings.nats.connect_timeout_seconds),
                reraise=True,
            )
            return await retrying(self._call_once, action)

    async def _call_once(self, action: Callable[[JetStreamStore], Awaitable[T]]) -> T:
        if not self._opened:
            raise NotRunning("the bus was stopped")
        if not self._session.connection.is_connected:
            if self._epoch is None and (fatal_error := self._session.fatal_error):
                raise fatal_error
            await self._session.connection.wait_connected(0.1)
        store = await self._get_store()
        async with self._session.call(_CALL_SECONDS):
            try:
                return await action(store)
            except (APIError, NoStreamResponseError) as error:
                if getattr(error, "err_code", STREAM_MISSING) in (STREAM_MISSING, None):
                    self._store = None
                raise

    async def _add_channel(self, name: str, kind: ChannelType) -> bool:
        if name in self._channel_types:
            return False
        creator = new_id()
        if created := await self._call(lambda store: store.add_channel(name, kind, creator)):
            self._channel_types[name] = kind
        return created

    async def _channel_type(self, name: str) -> ChannelType | None:
        if name not in self._channel_types and (
            kind := await self._call(lambda store: store.channel_type(name))
        ):
            self._channel_types[name] = kind
        return self._channel_types.get(name)

    async def _channels(self) -> dict[str, ChannelType]:
        self._channel_types.update(await self._call(JetStreamStore.channels))
        return dict(self._channel_types)

    async def _subscribers(self) -> dict[str, list[str]]:
        return await self._call(JetStreamStore.subscribers)

    async def _add_subscriber(self, channel: str, subscriber: str, from_offset: int | None) -> bool:
        async def add(store: JetStreamStore) -> bool:
            if from_offset is not None:
                await store.remove_queue(channel, subscriber)
            elif await store.queue_info(channel, subscriber) is not None:
                return False
            await store.add_queue(channel, subscriber, from_offset)
            return True

        if from_offset is not None:
            await self._close_reader(channel, subscriber)
        added = await self._call(add)
        self._queues.add((channel, subscriber))
        return added

    async def _remove_subscriber(self, channel: str, subscriber: str) -> bool:
        self._queues.discard((channel, subscriber))
        await self._close_reader(channel, subscriber)
        return await self._call(lambda store: store.remove_queue(channel, subscriber))

    async def _close_reader(self, channel: str, subscriber: str) -> None:
        if reader := self._readers.pop((channel, subscriber), None):
            await reader.close()

    async def _append(self, channel: str, data: bytes) -> int | None:
        attempt_id = new_id()

        async def append(store: JetStreamStore) -> int | None:
            if len(data) + _HEADER_BYTES > store.client.max_payload:
                raise TooLarge(self._session.too_large_message(len(data) + _HEADER_BYTES))
            if self._settings.wait_for_ack:
                return await store.append(channel, data, attempt_id)
            await store.client.publish(store.subject(channel), data)
            return None

        offset = await self._call(append)
        if offset is None:
            self._unflushed += len(data)
            if self._unflushed > _BYTES_BETWEEN_FLUSHES:
                self._unflushed = 0
                await self._session.flush(_CALL_SECONDS)
        return offset

    async def _next(self, channel: str, subscriber: str, deadline: float) -> Stored | None:
        key = (channel, subscriber)
        if key not in self._readers or self._readers[key].is_closed:
            self._readers[key] = QueueReader(self._session, self._get_store, *key)
        reader = self._readers[key]
        try:
            stored = await reader.next(deadline)
        except NotSubscribed:
            self._queues.discard(key)
            self._readers.pop(key, None)
            raise
        if reader.was_removed:
            self._queues.discard(key)
        elif stored is not None:
            self._queues.add(key)
        return stored

    async def _history(self, channel: str, limit: int | None) -> list[Stored]:
        retained = await self._call(
            lambda store: store.read(store.stream, store.subject(channel), limit)
        )
        return [Stored(message.metadata.sequence.stream, message.data) for message in retained]
