"""The bus on JetStream. Any number of processes share its channels, queues and history."""

import asyncio
import ssl
from collections.abc import Awaitable, Callable
from typing import TypeVar

from nats.js.errors import APIError, NoStreamResponseError
from tenacity import AsyncRetrying, retry_if_exception_type, stop_after_delay, wait_exponential

from synthorg.broker.connection import Locate
from synthorg.broker.jetstream import NO_JETSTREAM, STREAM_MISSING
from synthorg.broker.session import Link
from synthorg.config.messaging import MessageBusSettings, NatsSettings
from synthorg.errors import ConfigError, TooLarge, Unavailable
from synthorg.messaging.bus.base import MessageBus, Stored
from synthorg.messaging.bus.jetstream_store import Assets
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
    _link: Link

    def __init__(
        self,
        settings: MessageBusSettings,
        source: NatsSettings | Locate,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        super().__init__(settings)
        self._tls = tls
        self._source = source
        self._opened = False
        self._current: Assets | None = None
        self._epoch: str | None = None
        self._provisioning = asyncio.Lock()
        self._readers: dict[tuple[str, str], QueueReader] = {}
        self._unflushed = 0
        # No channel is ever deleted, so this cache cannot be wrong. With the queues that were
        # used here, it is also what this process restores if the broker loses its store.
        self._kinds: dict[str, ChannelType] = {}
        self._queues: set[tuple[str, str]] = set()

    async def _open(self) -> None:
        self._link = Link(self._settings.nats, self._source, "bus", tls=self._tls)
        self._opened = True
        self._link.connection.start()
        await self._call(lambda _: asyncio.sleep(0))

    async def _close(self) -> None:
        self._opened = False
        readers, self._readers = self._readers, {}
        await asyncio.gather(*(reader.close() for reader in readers.values()))
        await self._link.stop()
        self._current = None

    async def _assets(self) -> Assets:
        """Return the assets, made sure of once on each connection."""
        if self._current is not None and self._current.client is self._link.connection.client:
            return self._current
        async with self._provisioning, self._link.call(_CALL_SECONDS) as client:
            if self._current is None or self._current.client is not client:
                assets = Assets(self._link, client)
                try:
                    await assets.provision(self._settings.retention)
                except APIError as error:
                    if error.code == 400 or error.err_code in NO_JETSTREAM:
                        raise ConfigError(
                            f"JetStream refused the stream {assets.stream}: {error.description}"
                        ) from None
                    raise
                if self._epoch not in (None, assets.epoch):
                    await self._restore(assets)
                self._current, self._epoch = assets, assets.epoch
            return self._current

    async def _restore(self, assets: Assets) -> None:
        self._log.warning("the broker lost the bus's messages; restoring channels and subscribers")
        for name, kind in list(self._kinds.items()):
            await assets.add_channel(name, kind, new_id())
        for channel, subscriber in list(self._queues):
            if await assets.queue_info(channel, subscriber) is None:
                await assets.add_queue(channel, subscriber, 0)

    async def _call(self, action: Callable[[Assets], Awaitable[T]]) -> T:
        """Run an action that is safe to repeat."""
        try:
            return await self._try(action)
        except Unavailable:
            retrying = AsyncRetrying(
                retry=retry_if_exception_type(Unavailable),
                wait=wait_exponential(multiplier=0.01, max=0.2),
                stop=stop_after_delay(self._settings.nats.connect_timeout_seconds),
                reraise=True,
            )
            return await retrying(self._try, action)

    async def _try(self, action: Callable[[Assets], Awaitable[T]]) -> T:
        if not self._opened:
            raise NotRunning("the bus was stopped")
        if not self._link.connection.is_connected:
            if self._epoch is None and (refusal := self._link.refusal):
                raise refusal
            await self._link.connection.wait_connected(0.1)
        assets = await self._assets()
        async with self._link.call(_CALL_SECONDS):
            try:
                return await action(assets)
            except (APIError, NoStreamResponseError) as error:
                if getattr(error, "err_code", STREAM_MISSING) in (STREAM_MISSING, None):
                    self._current = None
                raise

    async def _add_channel(self, name: str, kind: ChannelType) -> bool:
        if name in self._kinds:
            return False
        creator = new_id()
        if created := await self._call(lambda assets: assets.add_channel(name, kind, creator)):
            self._kinds[name] = kind
        return created

    async def _channel_type(self, name: str) -> ChannelType | None:
        if name not in self._kinds and (
            kind := await self._call(lambda assets: assets.channel_type(name))
        ):
            self._kinds[name] = kind
        return self._kinds.get(name)

    async def _channels(self) -> dict[str, ChannelType]:
        self._kinds.update(await self._call(Assets.channels))
        return dict(self._kinds)

    async def _subscribers(self) -> dict[str, list[str]]:
        return await self._call(Assets.subscribers)

    async def _add_subscriber(self, channel: str, subscriber: str, from_offset: int | None) -> bool:
        async def add(assets: Assets) -> bool:
            if from_offset is not None:
                await assets.remove_queue(channel, subscriber)
            elif await assets.queue_info(channel, subscriber) is not None:
                return False
            await assets.add_queue(channel, subscriber, from_offset)
            return True

        if from_offset is not None:
            await self._close_reader(channel, subscriber)
        added = await self._call(add)
        self._queues.add((channel, subscriber))
        return added

    async def _remove_subscriber(self, channel: str, subscriber: str) -> bool:
        self._queues.discard((channel, subscriber))
        await self._close_reader(channel, subscriber)
        return await self._call(lambda assets: assets.remove_queue(channel, subscriber))

    async def _close_reader(self, channel: str, subscriber: str) -> None:
        if reader := self._readers.pop((channel, subscriber), None):
            await reader.close()

    async def _append(self, channel: str, data: bytes) -> int | None:
        attempt_id = new_id()

        async def append(assets: Assets) -> int | None:
            if len(data) + _HEADER_BYTES > assets.client.max_payload:
                raise TooLarge(self._link.too_large(len(data) + _HEADER_BYTES))
            if self._settings.wait_for_ack:
                return await assets.append(channel, data, attempt_id)
            await assets.client.publish(assets.subject(channel), data)
            return None

        offset = await self._call(append)
        if offset is None:
            self._unflushed += len(data)
            if self._unflushed > _BYTES_BETWEEN_FLUSHES:
                self._unflushed = 0
                await self._link.flush(_CALL_SECONDS)
        return offset

    async def _next(self, channel: str, subscriber: str, deadline: float) -> Stored | None:
        key = (channel, subscriber)
        if key not in self._readers or self._readers[key].is_closed:
            self._readers[key] = QueueReader(self._link, self._assets, *key)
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
        kept = await self._call(
            lambda assets: assets.read(assets.stream, assets.subject(channel), limit)
        )
        return [Stored(message.metadata.sequence.stream, message.data) for message in kept]
