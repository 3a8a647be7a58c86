"""A subscriber's bounded buffer, read by iterating or by a handler."""

import asyncio
import contextlib
import inspect
import os
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, Self

from synthorg import tracing
from synthorg.errors import InvalidRequest, SynthOrgError
from synthorg.logs import get_logger, printable
from synthorg.messaging.background import set_event_threadsafe
from synthorg.messaging.encoding import MALFORMED
from synthorg.messaging.transport.driver import AckCallback, Detach, Packet
from synthorg.messaging.transport.message import (
    DELIVERED_TO,
    FAILURE,
    Respond,
    TransportMessage,
    unpack,
)
from synthorg.runtime.wakeup import cancel_and_wait

if TYPE_CHECKING:
    from synthorg.config.messaging import TransportSettings

log = get_logger(__name__)

MessageCallback = Callable[[TransportMessage], object]

_MAX_SEEN_IDS = 4096
_MAX_YIELDS = 10
_SECONDS_BETWEEN_WARNINGS = 5


class Subscription:
    """Messages on a subject. Iterate over it, unless it has a handler.

    `dropped` counts the messages lost to a full buffer, and `malformed` those that were skipped.
    """

    def __init__(
        self,
        subject: str,
        queue_group: str | None,
        settings: "TransportSettings",
        respond: Respond,
        send: Callable[[Packet], Awaitable[None]],
    ) -> None:
        self.subject = subject
        self.queue_group = queue_group
        self.dropped = 0
        self.malformed = 0
        self._key = f"group:{queue_group}" if queue_group else os.urandom(6).hex()
        self._settings = settings
        self._respond = respond
        self._send = send
        self._loop = asyncio.get_running_loop()
        self._lock = threading.Lock()
        self._buffer: deque[tuple[TransportMessage, AckCallback | None]] = deque()
        self._seen: OrderedDict[str, None] = OrderedDict()
        self._changed = asyncio.Event()
        self._stalled = False
        self._next_warning = 0.0
        self._closed = False
        self._detach: list[Detach] = []
        self._durable = False
        self._handler_task: asyncio.Task[None] | None = None
        self._unacked: dict[asyncio.Task[Any] | None, AckCallback] = {}

    async def unsubscribe(self) -> None:
        """Discard what is buffered, and end the iteration. A running handler may finish."""
        await self._close(keep=False)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        await self._close(keep=False, failed=kind is not None)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> TransportMessage:
        if self._handler_task is not None:
            raise InvalidRequest(f"the subscription to {self.subject!r} has a handler to read it")
        if self._unacked:
            await self._ack_finished()
        if (entry := await self._take()) is None:
            raise StopAsyncIteration
        message, ack = entry
        if ack is not None:
            self._unacked[asyncio.current_task()] = ack
        return message

    async def _ack_finished(self) -> None:
        """Ack the messages whose reader has come back, or has ended well."""
        for reader in list(self._unacked):
            if reader is None or reader is asyncio.current_task() or reader.done():
                ack = self._unacked.pop(reader)
                failed = reader and reader.done() and (reader.cancelled() or reader.exception())
                await ack(not failed)

    async def _take(self) -> tuple[TransportMessage, AckCallback | None] | None:
        while not self._buffer:
            self._stalled = False
            if self._closed:
                return None
            self._changed.clear()
            await self._changed.wait()
        return self._buffer.popleft()

    async def _enqueue(self, packet: Packet, ack: AckCallback | None = None) -> None:
        """Take a packet from the driver. This may run on another thread's loop."""
        if not ack and packet.headers and self._key in packet.headers.get(DELIVERED_TO, "").split():
            return
        try:
            message = unpack(packet, self._respond)
        except MALFORMED as error:
            self.malformed += 1
            log.warning("skipped a malformed message", subject=packet.subject, error=str(error))
            if ack is not None:
                await ack(True)
            return
        # A durable subscription takes no more than fits, and its stream drops the repeats.
        if ack is not None:
            if not self._closed:
                self._buffer.append((message, ack))
        else:
            if len(self._buffer) >= self._settings.buffer_size and not self._stalled:
                await self._let_reader_run()
            with self._lock:
                self._buffer_message(message)
        set_event_threadsafe(self._changed, self._loop)

    async def _let_reader_run(self) -> None:
        # A burst arrives without the loop ever yielding, and would overflow the fastest reader.
        pause = 0 if asyncio.get_running_loop() is self._loop else 0.01
        for _ in range(_MAX_YIELDS):
            await asyncio.sleep(pause)
            if len(self._buffer) < self._settings.buffer_size:
                return
        self._stalled = True

    def _buffer_message(self, message: TransportMessage) -> None:
        if self._closed or message.id in self._seen:
            return
        if len(self._buffer) < self._settings.buffer_size:
            self._buffer.append((message, None))
            if message.id is not None:
                self._seen[message.id] = None
                if len(self._seen) > _MAX_SEEN_IDS:
                    self._seen.popitem(last=False)
            return
        self.dropped += 1
        if time.monotonic() >= self._next_warning:
            self._next_warning = time.monotonic() + _SECONDS_BETWEEN_WARNINGS
            log.warning(
                "slow consumer: its buffer is full, and new messages are dropped",
                subject=self.subject,
                dropped=self.dropped,
            )

    def _start_handler(self, handler: MessageCallback) -> None:
        self._handler_task = asyncio.create_task(
            self._serve(handler), name=f"handler of {self.subject}"
        )

    async def _serve(self, handler: MessageCallback) -> None:
        try:
            while entry := await self._take():
                message, ack = entry
                handled = await self._handle(handler, message)
                if ack is not None:
                    await ack(handled)
        finally:
            await self._detach_all()

    async def _handle(self, handler: MessageCallback, message: TransportMessage) -> bool:
        try:
            with tracing.receiving("receive", self.subject, message.headers):
                result = handler(message)
                if inspect.isawaitable(result):
                    result = await result
            if result is not None and message.expects_reply:
                await message.respond(result)
        except (Exception, asyncio.CancelledError) as error:
            # A handler that awaits something cancelled raises this too, without being stopped.
            if self._handler_task is not None and self._handler_task.cancelling():
                raise asyncio.CancelledError from error
            log.exception("a message handler failed", subject=message.subject)
            if message.expects_reply:
                cause = printable(f"{type(error).__name__}: {error}"[:500]).strip()
                with contextlib.suppress(SynthOrgError):
                    await self._send(Packet(message._reply, b"", {FAILURE: cause}))
            return False
        return True

    async def _close(self, *, keep: bool, failed: bool = False) -> None:
        """Stop receiving. With `keep`, what is buffered can still be read."""
        await self._stop_receiving(keep=keep)
        if not failed:
            await self._ack_finished()
        self._unacked.clear()
        # Detaching naks all that is not acked, so a durable handler detaches when it is done.
        if not (self._durable and self._handler_task):
            await self._detach_all()
        if self._handler_task is not None and self._handler_task is not asyncio.current_task():
            await asyncio.wait([self._handler_task], timeout=self._settings.grace_seconds)
            await cancel_and_wait(self._handler_task)

    async def _stop_receiving(self, *, keep: bool) -> None:
        try:
            if self._durable or not keep:
                self._buffer.clear()
            else:
                await self._detach_all()  # first, since messages can arrive until it returns
        finally:
            self._closed = True
            self._changed.set()

    async def _detach_all(self) -> None:
        while self._detach:
            await self._detach.pop()()

    @property
    def _finished(self) -> bool:
        return self._closed and (self._handler_task is None or self._handler_task.done())
