"""What the server takes off the stream: submissions, and messages that workers could not read."""

import asyncio
import hashlib
import time
from collections.abc import Awaitable, Callable

import msgspec
from nats.aio.msg import Msg

from synthorg.broker.connection import BrokerConnection
from synthorg.broker.consumer import ACK, Puller, delivery_id, nak_after, send_acks
from synthorg.broker.subjects import ORIGIN_HEADER
from synthorg.engine.engine import TaskEngine
from synthorg.engine.mutations.dead_letters import UNREADABLE, RecordInvalidMessage
from synthorg.engine.mutations.submit import CreateTasks
from synthorg.errors import RequestError, Unavailable
from synthorg.logs import get_logger
from synthorg.runtime.wakeup import Wakeup
from synthorg.tasks import validation
from synthorg.tasks.incoming import id_in, parse_incoming
from synthorg.tasks.protocol import UnreadableMessage

log = get_logger(__name__)

_BATCH = 100
_OWN_REASONS = ("unknown_tier", "idempotency_conflict", "exceeds_token_limit")

MessageHandler = Callable[[TaskEngine, Msg], Awaitable[None]]


async def consume(
    engine: TaskEngine,
    connection: BrokerConnection,
    stream: str,
    consumer: str,
    consume_one: MessageHandler,
) -> None:
    """Run until cancelled. A message is acked only after what it caused is committed."""
    received: list[Msg] = []
    wakeup = Wakeup()

    def on_message(message: Msg) -> None:
        received.append(message)
        wakeup.set()

    async def handle(message: Msg) -> tuple[str, bytes]:
        try:
            await consume_one(engine, message)
        except Exception as error:
            if not isinstance(error, Unavailable):
                log.exception("cannot take a message; it will come again", consumer=consumer)
            return message.reply, nak_after(1)
        return message.reply, ACK

    puller = Puller(connection, stream, consumer, on_message, wakeup.set)
    try:
        while True:
            if received:
                batch, received[:] = received[:], []
                await send_acks(connection, await asyncio.gather(*map(handle, batch)))
            backoff = puller.retry_at - time.monotonic()
            if backoff <= 0 and (capacity := _BATCH - puller.pending - len(received)) > _BATCH // 2:
                await puller.request(capacity)
            await wakeup.wait(backoff if backoff > 0 else 1)
    finally:
        await puller.close()


async def consume_submission(engine: TaskEngine, message: Msg) -> None:
    origin = delivery_id(message)
    # A redelivery must find the task that the first delivery made.
    default_id = "n" + hashlib.blake2b(origin.encode() + message.data, digest_size=13).hexdigest()
    try:
        await engine.apply(
            CreateTasks([parse_incoming(message.data, default_id)], publish_result=True)
        )
    except Unavailable:
        raise
    except RequestError as error:
        reason = error.code if error.code in _OWN_REASONS else "invalid_task_message"
        await engine.apply(
            RecordInvalidMessage(
                origin,
                message.subject,
                message.data,
                reason,
                str(error),
                task_id=id_in(message.data),
            )
        )


async def consume_dead(engine: TaskEngine, message: Msg) -> None:
    headers = message.headers or {}
    if headers.get(ORIGIN_HEADER) == "server":
        return
    try:
        report = validation.decode(message.data, UnreadableMessage)
    except RequestError:
        problem = "this was published on the dead subject, and is not a worker's report"
        report = UnreadableMessage(message.subject, problem, message.data, len(message.data))
    origin = headers.get("Nats-Msg-Id") or delivery_id(message)
    size = min(max(report.size, len(report.raw_base64)), 2**40)
    await engine.apply(
        RecordInvalidMessage(
            msgspec.json.encode([origin, report.subject]).decode(),
            report.subject[:1000],
            report.raw_base64,
            UNREADABLE,
            report.error[:2000],
            size=size,
        )
    )
