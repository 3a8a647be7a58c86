"""Publishing to NATS with proof: a stream's ack where one stores the subject, else a PONG."""

import asyncio
import time
from collections.abc import Sequence

import msgspec
import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js.errors import APIError

from synthorg.broker.jetstream import NO_JETSTREAM, streams_for
from synthorg.broker.session import BrokerSession, round_trip
from synthorg.errors import Unavailable
from synthorg.messaging.encoding import MALFORMED
from synthorg.messaging.transport.driver import Packet
from synthorg.messaging.transport.message import STATUS, header_bytes
from synthorg.messaging.transport.replies import Replies

_CACHE_SECONDS = 5


class _PubAckError(msgspec.Struct):
    code: int
    description: str = ""


class _PubAck(msgspec.Struct):
    stream: str
    error: _PubAckError | None = None


class Confirmer:
    """Sends batches for a transport that has a spool."""

    def __init__(self, session: BrokerSession, timeout: float) -> None:
        self._session = session
        self._timeout = timeout
        self._acks = Replies()
        self._stored: dict[str, bool] = {}
        self._cached_at = (0, 0.0)
        # A denial names no message, so batches must not overlap.
        self._lock = asyncio.Lock()

    async def start(self) -> None:
        await self._session.connection.subscribe(self._acks.pattern, self._on_ack)

    async def _on_ack(self, message: Msg) -> None:
        # A plain subscriber may answer too, taking the event for a request.
        if (message.headers or {}).get(STATUS) == "503":
            self._acks.resolve(message.subject)
            return
        try:
            msgspec.json.decode(message.data, type=_PubAck)
        except MALFORMED:
            return
        self._acks.resolve(message.subject, Packet(message.subject, message.data))

    async def confirm(self, packets: Sequence[Packet]) -> list[str | None]:
        async with self._lock:
            try:
                return await self._confirm(packets)
            except Unavailable:
                self._stored.clear()
                raise

    async def _confirm(self, packets: Sequence[Packet]) -> list[str | None]:
        # A second more for each megabyte, or a slow network would never get a full batch through.
        timeout = self._timeout + sum(len(packet.data) for packet in packets) / 1e6
        subjects = {packet.subject for packet in packets}
        refusals: list[str | None] = [None] * len(packets)
        acks: dict[int, tuple[str, asyncio.Future[Packet | None]]] = {}
        try:
            async with self._session.call(timeout) as client:
                await self._look_up(client, subjects)
                previous_error = client.last_error
                for index, packet in enumerate(packets):
                    size = len(packet.data) + header_bytes(packet.headers or {})
                    if size > client.max_payload:
                        refusals[index] = self._session.too_large_message(size)
                        continue
                    if self._stored[packet.subject]:
                        acks[index] = self._acks.expect()
                    reply = acks[index][0] if index in acks else ""
                    await client.publish(packet.subject, packet.data, reply, packet.headers)
                await round_trip(client)
                if not (denial := _permission_error(client, previous_error)):
                    for index, (_, ack) in acks.items():
                        refusals[index] = _refusal(await ack)
                    return refusals
        finally:
            for address, _ in acks.values():
                self._acks.forget(address)
        if len(subjects) == 1:
            return [denial] * len(packets)
        # Only the last denial is kept, so ask again one by one. Ids make the repeats harmless.
        return [(await self._confirm([packet]))[0] for packet in packets]

    async def _look_up(self, client: Client, subjects: set[str]) -> None:
        """Learn which of the subjects a stream stores."""
        generation, since = self._cached_at
        if generation != self._session.generation or time.monotonic() > since + _CACHE_SECONDS:
            self._stored.clear()
            self._cached_at = (self._session.generation, time.monotonic())
        if not (unknown := list(subjects - self._stored.keys())):
            return
        previous_error = client.last_error
        lookups = [asyncio.create_task(_is_stored(client, subject)) for subject in unknown]
        try:
            await round_trip(client)
            # A user who may not ask JetStream gets no answer, only a denial.
            denied = _permission_error(client, previous_error)
            for subject, lookup in zip(unknown, lookups, strict=True):
                self._stored[subject] = not denied and await lookup
        finally:
            for lookup in lookups:
                lookup.cancel()
            await asyncio.gather(*lookups, return_exceptions=True)


async def _is_stored(client: Client, subject: str) -> bool:
    try:
        return bool(await streams_for(client, subject))
    except nats.errors.NoRespondersError:
        return False
    except APIError as error:
        if error.err_code in NO_JETSTREAM:
            return False
        raise


def _permission_error(client: Client, previous_error: Exception | None) -> str | None:
    error = client.last_error
    if error is not previous_error and "permissions violation for publish" in str(error).lower():
        return str(error)
    return None


def _refusal(reply: Packet | None) -> str | None:
    if reply is None:
        raise Unavailable("the subject's stream does not answer", code="broker_unavailable")
    ack = msgspec.json.decode(reply.data, type=_PubAck)
    if ack.error is None:
        return None
    reason = f"stream {ack.stream}: {ack.error.description}"
    # A stream that is full, overloaded or without a leader has nothing against this event.
    if ack.error.code >= 500 or ack.error.code == 429:
        raise Unavailable(reason, code="broker_unavailable")
    return reason
