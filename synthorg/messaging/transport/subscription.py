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
from synthorg.messaging.background import wake
from synthorg.messaging.encoding import MALFORMED
from synthorg.messaging.transport.driver import Detach, Packet, Settle
from synthorg.messaging.transport.message import FAILURE, SERVED, Respond, TransportMessage, unpack
from synthorg.runtime.wakeup import cancel_and_wait

if TYPE_CHECKING:
    from synthorg.config.messaging import TransportSettings

log = get_logger(__name__)

Handler = Callable[[TransportMessage], object]

_REMEMBERED_IDS = 4096
_TURNS_OF_PATIENCE = 10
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
        self._buffer: deque[tuple[TransportMessage, Settle | None]] = deque()
        self._seen: OrderedDict[str, None] = OrderedDict()
        self._changed = asyncio.Event()
        self._stalled = False
        self._next_warning = 0.0
        self._closed = False
        self._detach: list[Detach] = []
        self._durable = False
        self._runner: asyncio.Task[None] | None = None
        self._unsettled: dict[asyncio.Task[Any] | None, Settle] = {}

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
        if self._runner is not None:
            raise InvalidRequest(f"the subscription to {self.subject!r} has a handler to read it")
        if self._unsettled:
            await self._settle_finished()
        if (entry := await self._take()) is None:
            raise StopAsyncIteration
        message, settle = entry
        if settle is not None:
            self._unsettled[asyncio.current_task()] = settle
        return message

    async def _settle_finished(self) -> None:
        """Ack the messages whose reader has come back, or has ended well."""
        for reader in list(self._unsettled):
            if reader is None or reader is asyncio.current_task() or reader.done():
                settle = self._unsettled.pop(reader)
                died = reader and reader.done() and (reader.cancelled() or reader.exception())
                await settle(not died)

    async def _take(self) -> tuple[TransportMessage, Settle | None] | None:
        while not self._buffer:
            self._stalled = False
            if self._closed:
                return None
            self._changed.clear()
            await self._changed.wait()
        return self._buffer.popleft()

    async def _offer(self, packet: Packet, settle: Settle | None = None) -> None:
        """Take a packet from the driver. This may run on another thread's loop."""
        if not settle and packet.headers and self._key in packet.headers.get(SERVED, "").split():
            return
        try:
            message = unpack(packet, self._respond)
        except MALFORMED as error:
            self.malformed += 1
            log.warning("skipped a malformed message", subject=packet.subject, error=str(error))
            if settle is not None:
                await settle(True)
            return
        # A durable subscription takes no more than fits, and its stream drops the repeats.
        if settle is not None:
            if not self._closed:
                self._buffer.append((message, settle))
        else:
            if len(self._buffer) >= self._settings.buffer_size and not self._stalled:
                await self._let_reader_run()
            with self._lock:
                self._admit(message)
        wake(self._changed, self._loop)

    async def _let_reader_run(self) -> None:
        # A burst arrives without the loop ever turning, and would overflow the fastest reader.
        pause = 0 if asyncio.get_running_loop() is self._loop else 0.01
        for _ in range(_TURNS_OF_PATIENCE):
            await asyncio.sleep(pause)
            if len(self._buffer) < self._settings.buffer_size:
                return
        self._stalled = True

    def _admit(self, message: TransportMessage) -> None:
        if self._closed or message.id in self._seen:
            return
        if len(self._buffer) < self._settings.buffer_size:
            self._buffer.append((message, None))
            if message.id is not None:
                self._seen[message.id] = None
                if len(self._seen) > _REMEMBERED_IDS:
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

    def _run(self, handler: Handler) -> None:
        self._runner = asyncio.create_task(self._serve(handler), name=f"handler of {self.subject}")

    async def _serve(self, handler: Handler) -> None:
        try:
            while entry := await self._take():
                message, settle = entry
                handled = await self._handle(handler, message)
                if settle is not None:
                    await settle(handled)
        finally:
            await self._leave()

    async def _handle(self, handler: Handler, message: TransportMessage) -> bool:
        try:
            with tracing.receiving("receive", self.subject, message.headers):
                result = handler(message)
                if inspect.isawaitable(result):
                    result = await result
            if result is not None and message.expects_reply:
                await message.respond(result)
        except (Exception, asyncio.CancelledError) as error:
            # A handler that awaits something cancelled raises this too, without being stopped.
            if self._runner is not None and self._runner.cancelling():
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
        await self._stop_intake(keep=keep)
        if not failed:
            await self._settle_finished()
        self._unsettled.clear()
        # Leaving gives back all that is not acked, so a durable handler leaves when it is done.
        if not (self._durable and self._runner):
            await self._leave()
        if self._runner is not None and self._runner is not asyncio.current_task():
            await asyncio.wait([self._runner], timeout=self._settings.grace_seconds)
            await cancel_and_wait(self._runner)

    async def _stop_intake(self, *, keep: bool) -> None:
        try:
            if self._durable or not keep:
                self._buffer.clear()
            else:
                await self._leave()  # first, since messages can arrive until it returns
        finally:
            self._closed = True
            self._changed.set()

    async def _leave(self) -> None:
        while self._detach:
            await self._detach.pop()()

    @property
    def _finished(self) -> bool:
        return self._closed and (self._runner is None or self._runner.done())
