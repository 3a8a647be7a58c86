"""One subscriber's queue on JetStream, read so that a cancelled `receive` loses nothing."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

from nats.aio.msg import Msg
from tenacity import AsyncRetrying, retry_if_exception_type, wait_exponential

from synthorg.broker.consumer import (
    ACK,
    NAK,
    NO_CONSUMER,
    delivery_id,
    fetch,
    send_ack,
)
from synthorg.broker.jetstream import resource_name
from synthorg.broker.session import BrokerSession
from synthorg.errors import Unavailable
from synthorg.messaging.background import wait_for_event
from synthorg.messaging.bus.base import Stored, not_subscribed
from synthorg.messaging.bus.jetstream_store import JetStreamStore
from synthorg.messaging.errors import NotSubscribed
from synthorg.runtime.wakeup import cancel_and_wait

_MAX_PULL_SECONDS = 5.0
#: A shorter pull could expire before the server has looked at the queue.
_MIN_PULL_SECONDS = 0.25
#: How long past its deadline a `receive` waits for the broker's first response about its queue.
_GRACE_SECONDS = 1.0


class QueueReader:
    """Pulls in a task of its own, which outlives a `receive` that gives up.

    Cancelling a pull would strand a message that is on its way. So the next `receive` takes the
    pull over, and if there is none by the time a message comes, the message is nak'd.
    """

    def __init__(
        self,
        session: BrokerSession,
        store: Callable[[], Awaitable[JetStreamStore]],
        channel: str,
        subscriber: str,
    ) -> None:
        self._session = session
        self._get_store = store
        self._names = (channel, subscriber)
        self._task: asyncio.Task[None] | None = None
        self._changed = asyncio.Event()
        self._deadlines: list[float] = []
        self._ready: tuple[Msg, int] | None = None
        self._error: Exception | None = None
        #: While a pull waits at the server: the time by which it has brought what was there.
        self._idle_from: float | None = None
        self._empty_at = 0.0
        self._closed = self._was_waiting = False
        #: Whether another process unsubscribed the queue while a `receive` was waiting here.
        self.was_removed = False
        self._checked_store: JetStreamStore | None = None
        self._created: object = None
        self._offset = 0
        self._last_delivery_id = ""

    async def next(self, deadline: float) -> Stored | None:
        loop = asyncio.get_running_loop()
        deadline = max(deadline, loop.time())
        self._deadlines.append(deadline)
        try:
            while not self._closed:
                if self._ready is not None:
                    return await self._deliver(*self._ready)
                if self._error is not None:
                    raise self._error
                remaining = self._effective_deadline(deadline) - loop.time()
                if self._empty_at >= deadline or remaining <= 0:
                    return None
                if self._task is None:
                    self._task = asyncio.create_task(self._fetch(), name="bus reader")
                self._changed.clear()
                await wait_for_event(self._changed, min(remaining, _MAX_PULL_SECONDS))
            return None
        finally:
            self._deadlines.remove(deadline)
            if not self._deadlines:
                self._error = None
                await self._nak_unclaimed()

    def _effective_deadline(self, deadline: float) -> float:
        if not self._session.connection.is_connected:
            return deadline
        if self._idle_from is not None:
            return max(deadline, self._idle_from)
        return deadline + _GRACE_SECONDS

    async def close(self) -> None:
        """Wake every `receive` with None."""
        self._closed = True
        self._changed.set()
        if self._task is not None:
            await cancel_and_wait(self._task)
        await self._nak_unclaimed()

    @property
    def is_closed(self) -> bool:
        return self._closed

    async def _deliver(self, message: Msg, missed: int) -> Stored:
        self._ready = None
        self._last_delivery_id, self._offset = (
            delivery_id(message),
            message.metadata.sequence.stream,
        )
        # This only fills a buffer, so no cancellation can come between the ack and the return.
        await send_ack(self._session.connection, message, ACK)
        return Stored(self._offset, message.data, missed)

    async def _nak_unclaimed(self) -> None:
        ready, self._ready = self._ready, None
        if ready is not None:
            await send_ack(self._session.connection, ready[0], NAK)

    async def _fetch(self) -> None:
        self._was_waiting = False
        try:
            await AsyncRetrying(
                retry=retry_if_exception_type(Unavailable),
                wait=wait_exponential(multiplier=0.02, max=1),
            )(self._fetch_once)
        except Exception as error:
            if isinstance(error, NotSubscribed) and self._was_waiting:
                self._closed = self.was_removed = True
            elif self._deadlines:
                self._error = error
        finally:
            self._task = None
            self._changed.set()
        if not self._deadlines:
            await self._nak_unclaimed()

    async def _fetch_once(self) -> None:
        if not self._deadlines:
            return
        await self._session.connection.wait_connected(_MAX_PULL_SECONDS)
        store = await self._get_store()
        if self._checked_store is not store:
            await self._check(store)
        try:
            messages = await self._pull(store)
        except Unavailable as error:
            self._checked_store = None
            self._was_waiting |= error.code != NO_CONSUMER
            raise
        for message in messages:
            if delivery_id(message) == self._last_delivery_id:  # its ack was lost
                await send_ack(self._session.connection, message, ACK)
                continue
            missed = 0
            # Only the oldest message of a full channel can come after an evicted one.
            if 0 < store.retention <= message.metadata.num_pending + 1:
                with contextlib.suppress(Unavailable):
                    async with self._session.call(5):
                        offset = message.metadata.sequence.stream
                        missed = await store.evicted_between(self._offset, offset)
            self._ready = (message, missed)

    async def _check(self, store: JetStreamStore) -> None:
        """Check that the queue exists, since a pull on a missing one may get no answer at all."""
        async with self._session.call(5):
            info = await store.queue_info(*self._names)
        if info is None:
            raise not_subscribed(*self._names)
        if info.created != self._created:
            self._created, self._last_delivery_id = info.created, ""
            self._offset = info.delivered.stream_seq if info.delivered else 0
        self._checked_store = store

    async def _pull(self, store: JetStreamStore) -> list[Msg]:
        now, name = asyncio.get_running_loop().time, resource_name(*self._names)
        started = now()
        remaining = max(self._deadlines, default=started) - started
        if remaining < _MIN_PULL_SECONDS:
            if found := await fetch(self._session, store.stream, name, 1):
                return found
            self._empty_at = started
            self._changed.set()
            if (remaining := max(self._deadlines, default=0) - now()) <= 0:
                return []
        wait = min(remaining, _MAX_PULL_SECONDS)
        self._idle_from = now() + min(wait, _MIN_PULL_SECONDS)
        self._changed.set()
        try:
            return await fetch(self._session, store.stream, name, 1, wait)
        finally:
            self._idle_from = None
