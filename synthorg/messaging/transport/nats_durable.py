"""Durable subscriptions: a JetStream pull consumer on the stream that stores the subject."""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from functools import partial

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js import api
from nats.js.errors import APIError, BadRequestError, NotFoundError
from tenacity import AsyncRetrying, retry_if_exception_type, wait_exponential

from synthorg.broker.consumer import (
    ACK,
    IN_PROGRESS,
    NAK,
    delivery_id,
    fetch,
    nak_after,
    send_ack,
)
from synthorg.broker.jetstream import NO_JETSTREAM, resource_name, streams_for
from synthorg.broker.session import BrokerSession
from synthorg.config.messaging import TransportSettings
from synthorg.errors import ConfigError, Unavailable
from synthorg.logs import get_logger
from synthorg.messaging.background import wait_for_event
from synthorg.messaging.transport.driver import AckCallback
from synthorg.messaging.transport.subjects import covers
from synthorg.runtime.wakeup import cancel_and_wait

log = get_logger(__name__)

_BATCH = 50
_IDLE_SECONDS = 5
_MAX_ACKED_IDS = 4096


class DurableReader:
    """Takes a batch, holds it until every message is acked or nak'd, and takes the next."""

    def __init__(
        self,
        session: BrokerSession,
        pattern: str,
        name: str,
        settings: TransportSettings,
        deliver: Callable[[Msg, AckCallback], Awaitable[None]],
    ) -> None:
        self._session = session
        self._subject = pattern
        self._name = name
        self._settings = settings.durable
        self._batch = min(_BATCH, settings.buffer_size)
        self._deliver = deliver
        self._stream = self._consumer = self._last_error = ""
        self._unacked: dict[str, Msg] = {}
        self._all_acked = asyncio.Event()
        self._acked: OrderedDict[str, None] = OrderedDict()
        self._task: asyncio.Task[None] | None = None

    @property
    def _pattern(self) -> str:
        return self._session.events_prefix + self._subject

    async def start(self) -> None:
        """Make the consumer now, or as soon as there is a connection."""
        if self._session.connection.is_connected:
            await self._bind()
        self._task = asyncio.create_task(self._read_loop(), name=f"durable {self._name}")

    async def stop(self) -> None:
        """Nak what is not yet acked. The consumer stays."""
        if self._task is not None:
            await cancel_and_wait(self._task)
        unacked, self._unacked = self._unacked, {}
        for message in unacked.values():
            await send_ack(self._session.connection, message, NAK)

    async def _read_loop(self) -> None:
        while True:
            messages: list[Msg] = await AsyncRetrying(
                retry=retry_if_exception_type(Exception),
                wait=wait_exponential(multiplier=0.05, max=2),
            )(self._next_batch)
            self._all_acked.clear()
            self._unacked = {delivery_id(message): message for message in messages}
            for key, message in list(self._unacked.items()):
                if key in self._acked:  # its ack was lost
                    await self._acknowledge(key, True)
                else:
                    await self._deliver(message, partial(self._acknowledge, key))
            while self._unacked:
                if not await wait_for_event(self._all_acked, self._settings.ack_wait_seconds / 3):
                    for message in list(self._unacked.values()):
                        await send_ack(self._session.connection, message, IN_PROGRESS)

    async def _next_batch(self) -> list[Msg]:
        await self._session.connection.wait_connected()
        try:
            if not self._stream:
                await self._bind()
            fetch_batch = partial(fetch, self._session, self._stream, self._consumer)
            return await fetch_batch(self._batch) or await fetch_batch(1, _IDLE_SECONDS)
        except Exception as error:
            # The broker may have lost its store.
            self._stream = ""
            if not isinstance(error, Unavailable) and str(error) != self._last_error:
                self._last_error = str(error)
                log.error("a durable subscription is stuck", durable=self._name, cause=str(error))
            raise

    async def _acknowledge(self, key: str, handled: bool) -> None:
        if (message := self._unacked.pop(key, None)) is None:
            return
        attempt = message.metadata.num_delivered
        if handled or attempt >= self._settings.max_attempts:
            if not handled:
                log.error(
                    "gave up on a message",
                    durable=self._name,
                    subject=message.subject,
                    stream=message.metadata.stream,
                    sequence=message.metadata.sequence.stream,
                )
            self._acked[key] = None
            if len(self._acked) > _MAX_ACKED_IDS:
                self._acked.popitem(last=False)
            await send_ack(self._session.connection, message, ACK)
        else:
            delay = min(0.25 * 2 ** min(attempt - 1, 10), self._settings.ack_wait_seconds)
            await send_ack(self._session.connection, message, nak_after(delay))
        if not self._unacked:
            self._all_acked.set()

    async def _bind(self) -> None:
        prefix = self._session.settings.stream_name_prefix
        consumer = f"{prefix}_{resource_name(self._name)}"
        async with self._session.call(10) as client:
            try:
                stream = await self._find_stream(client, f"{prefix}_EVENTS_")
                await self._ensure_consumer(client, stream, consumer)
            except APIError as error:
                if not isinstance(error, BadRequestError) and error.err_code not in NO_JETSTREAM:
                    raise
                raise ConfigError(
                    f"JetStream refused a durable subscription to {self._pattern!r}: "
                    f"{error.description}"
                ) from None
        self._stream, self._consumer = stream, consumer

    async def _ensure_consumer(self, client: Client, stream: str, consumer: str) -> None:
        manager = client.jsm()
        try:
            current_filter = (await manager.consumer_info(stream, consumer)).config.filter_subject
        except NotFoundError:
            current_filter = self._pattern
        if current_filter != self._pattern:
            raise ConfigError(
                f"the durable name {self._name!r} belongs to {current_filter!r}; "
                f"choose another for {self._pattern!r}"
            )
        await manager.add_consumer(
            stream,
            durable_name=consumer,
            filter_subject=self._pattern,
            ack_policy=api.AckPolicy.EXPLICIT,
            ack_wait=self._settings.ack_wait_seconds,
            max_deliver=-1,
            max_ack_pending=-1,
        )

    async def _find_stream(self, client: Client, name_prefix: str) -> str:
        # A stream for each pattern: two processes that added subjects to one would undo each other.
        manager, limits = client.jsm(), self._settings
        names = await streams_for(client, self._pattern)
        found = [(await manager.stream_info(name)).config for name in names]
        for name, config in zip(names, found, strict=True):
            if any(covers(subject, self._pattern) for subject in config.subjects or ()):
                return name
        if not limits.create_streams:
            raise ConfigError(
                f"no stream stores all of {self._pattern!r}; create one, or set "
                "communication.transport.durable.create_streams to true"
            )
        if self._subject[0] in "*>":
            raise ConfigError(
                f"a stream on {self._subject!r} would take the broker's own subjects; "
                "start a durable subscription's subject with a plain word"
            )
        if not found:
            name = name_prefix + resource_name(self._pattern)
            await manager.add_stream(
                name=name,
                subjects=[self._pattern],
                max_msgs=limits.max_messages,
                max_age=limits.max_age_seconds,
                duplicate_window=min(limits.duplicate_window_seconds, limits.max_age_seconds),
                num_replicas=self._session.settings.replicas,
            )
            return name
        narrower = all(covers(self._pattern, subject) for subject in found[0].subjects or ())
        if len(found) > 1 or not narrower or not names[0].startswith(name_prefix):
            raise ConfigError(
                f"{self._pattern!r} overlaps the subjects of {', '.join(names)}, and a subject can "
                "be in one stream only; make one stream that stores all of it"
            )
        await manager.update_stream(found[0], subjects=[self._pattern])
        return names[0]
