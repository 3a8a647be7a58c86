"""All that the writer does on NATS, kept going through the broker's outages."""

import asyncio
import contextlib

import msgspec
from nats.aio.msg import Msg
from tenacity import AsyncRetrying, retry_if_exception_type, wait_fixed

from synthorg.broker.connection import BROKER_ERRORS, BrokerConnection
from synthorg.broker.subjects import DEAD_CONSUMER, INCOMING_CONSUMER
from synthorg.engine.engine import TaskEngine
from synthorg.engine.mutations.outbox import DeleteOutboxMessages
from synthorg.engine.observers import Commit
from synthorg.errors import RequestError, Unavailable
from synthorg.logs import get_logger
from synthorg.queue.dispatcher import Dispatcher
from synthorg.queue.inbound import consume, consume_dead, consume_submission
from synthorg.queue.stream import TaskStream
from synthorg.runtime.wakeup import Wakeup, cancel_and_wait
from synthorg.store import outbox
from synthorg.tasks import validation
from synthorg.tasks.protocol import Heartbeat

log = get_logger(__name__)

_OUTBOX_BATCH = 200
_CHECK_SECONDS = 5.0
_NOT_YET = "not connected yet"


class JetStreamQueue:
    def __init__(self, engine: TaskEngine, connection: BrokerConnection) -> None:
        self._engine = engine
        self._connection = connection
        self._stream = TaskStream(connection, engine.settings)
        self._dispatcher = Dispatcher(engine, self._stream)
        self._outbox_changed = Wakeup()
        self._lost = Wakeup()
        #: Why tasks cannot be published just now, or None if they can.
        self.last_error: str | None = _NOT_YET
        self._logged: str | None = None
        engine.register_observer(self._on_commit)
        connection.on_change(lambda _connected: self._lost.set())

    def can_receive_heartbeats(self) -> bool:
        return self._connection.is_connected

    async def run(self) -> None:
        """Run until cancelled."""
        subjects, engine, connection = self._stream.subjects, self._engine, self._connection
        heartbeats = await connection.subscribe(subjects.heartbeat("*"), self._on_heartbeat)
        try:
            async with asyncio.TaskGroup() as group:
                for name, handler in (
                    (INCOMING_CONSUMER, consume_submission),
                    (DEAD_CONSUMER, consume_dead),
                ):
                    group.create_task(consume(engine, connection, subjects.stream, name, handler))
                group.create_task(self._publish_outbox())
                await AsyncRetrying(
                    retry=retry_if_exception_type(BROKER_ERRORS), wait=wait_fixed(0.1)
                )(self._dispatch_until_error)
        finally:
            self.last_error = _NOT_YET
            await connection.unsubscribe(heartbeats)

    async def _dispatch_until_error(self) -> None:
        """After any error the stream is emptied of ready messages and filled again from SQL."""
        parts: list[asyncio.Task[None]] = []
        try:
            await self._connection.wait_connected(1)
            client = self._connection.client
            await self._stream.provision()
            self._dispatcher.reset()
            self.last_error = None
            self._engine.ready.note_queue_error(None)
            parts = [
                asyncio.create_task(each) for each in (self._dispatcher.run(), self._watch(client))
            ]
            done, _ = await asyncio.wait(parts, return_when=asyncio.FIRST_COMPLETED)
            errors = [part.exception() for part in done]
            raise errors[0] or Unavailable("the dispatcher stopped")
        except BROKER_ERRORS as error:
            self.last_error = str(error) or "the broker does not answer"
            self._engine.ready.note_queue_error(self.last_error)
            if self._connection.is_connected and self.last_error != self._logged:
                self._logged = self.last_error
                log.warning("cannot publish tasks; they wait in the store", cause=self.last_error)
            raise
        finally:
            await cancel_and_wait(*parts)

    async def _watch(self, client: object) -> None:
        while self._connection.client is client:
            await self._stream.check()
            await self._lost.wait(_CHECK_SECONDS)
            self._logged = None
        raise Unavailable("the connection to the broker was lost")

    async def _publish_outbox(self) -> None:
        while True:
            try:
                pending = await self._engine.database.read(outbox.pending, _OUTBOX_BATCH)
                if not pending:
                    await self._outbox_changed.wait()
                    continue
                await asyncio.gather(*map(self._stream.publish_outbox_message, pending))
                # An answer on the same connection shows that the broker has read the results.
                await self._stream.check()
                await self._engine.apply(DeleteOutboxMessages([message.seq for message in pending]))
            except BROKER_ERRORS:
                await asyncio.sleep(0.25)

    def _on_commit(self, commit: Commit) -> None:
        if commit.has_outbox_messages or commit.missed:
            self._outbox_changed.set()

    async def _on_heartbeat(self, message: Msg) -> None:
        with contextlib.suppress(RequestError, *BROKER_ERRORS):
            beat = validation.decode(message.data, Heartbeat)
            response = self._engine.heartbeat(message.subject.rpartition(".")[2], beat)
            if message.reply:
                await self._connection.client.publish(message.reply, msgspec.json.encode(response))
