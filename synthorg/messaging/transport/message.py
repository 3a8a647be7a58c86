"""A transport's messages: from a payload to a packet, and back."""

import re
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import msgspec

from synthorg.errors import InvalidRequest
from synthorg.messaging.encoding import JSON, MSGPACK, encode
from synthorg.messaging.transport.driver import Packet

#: JetStream drops a repeat of this header by itself.
ID = "Nats-Msg-Id"
#: The subscriptions and queue groups that had the event before it was spooled.
DELIVERED_TO = "Synthorg-Served"
#: On a reply: what the handler raised.
FAILURE = "Synthorg-Failure"
#: On a reply from NATS itself: "503" if nobody subscribes.
STATUS = "Status"

_CONTENT_TYPE, _MSGPACK = "Content-Type", "application/msgpack"
_HEADER_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,99}")
_RESERVED = re.compile(r"nats-|synthorg-|(status|content-type)\Z", re.IGNORECASE)

Respond = Callable[[str, object, Mapping[str, str] | None], Awaitable[None]]


@dataclass(slots=True)
class TransportMessage:
    """A received message. It has an `id` if its publisher gave it one, or has a spool."""

    subject: str
    payload: Any
    headers: dict[str, str]
    id: str | None
    _reply: str = field(repr=False, compare=False)
    _respond: Respond = field(repr=False, compare=False)

    @property
    def expects_reply(self) -> bool:
        """Whether this is a request that has not been answered yet."""
        return bool(self._reply)

    async def respond(self, payload: object, *, headers: Mapping[str, str] | None = None) -> None:
        """Answer a request, once."""
        if not self._reply:
            raise InvalidRequest(
                f"the message on {self.subject!r} is not a request, or has been answered"
            )
        await self._respond(self._reply, payload, headers)
        self._reply = ""


def pack(
    subject: str,
    payload: object,
    headers: Mapping[str, str] | None,
    as_msgpack: bool,
    message_id: str | None = None,
) -> Packet:
    if headers is None and message_id is None and not as_msgpack:
        return Packet(subject, encode(payload, JSON))
    sent = _checked({} if headers is None else headers)
    if message_id is not None:
        sent[ID] = _checked_value("message_id", message_id)
        if not 0 < len(message_id) <= 200:
            raise InvalidRequest("message_id takes 1 to 200 characters", field="message_id")
    if as_msgpack:
        sent[_CONTENT_TYPE] = _MSGPACK
    data = encode(payload, MSGPACK if as_msgpack else JSON, header_bytes(sent))
    return Packet(subject, data, sent)


def header_bytes(headers: Mapping[str, str]) -> int:
    """The room that headers take in a NATS message."""
    size = len("NATS/1.0\r\n\r\n")
    for name, value in headers.items():
        size += len(name) + len(value.encode()) + 4
    return size


def unpack(packet: Packet, respond: Respond) -> TransportMessage:
    """Read a packet in the form that its sender chose. Raises one of `MALFORMED`."""
    headers = packet.headers or {}
    if headers.get(_CONTENT_TYPE) == _MSGPACK:
        payload = msgspec.msgpack.decode(packet.data)
    else:
        payload = msgspec.json.decode(packet.data) if packet.data else None
    user_headers = {name: value for name, value in headers.items() if not _RESERVED.match(name)}
    return TransportMessage(
        packet.subject, payload, user_headers, headers.get(ID), packet.reply, respond
    )


def _checked(headers: Mapping[str, str]) -> dict[str, str]:
    if not isinstance(headers, Mapping):
        raise InvalidRequest("headers are a mapping of text to text", field="headers")
    for name in headers:
        if not isinstance(name, str) or not _HEADER_NAME.fullmatch(name):
            raise InvalidRequest(
                f"a header's name takes 1 to 100 ASCII letters, digits, '-', '_' or '.'; "
                f"got {name!r:.100}",
                field="headers",
            )
        if _RESERVED.match(name):
            raise InvalidRequest(f"the header {name!r} is reserved", field="headers")
    return {name: _checked_value(f"the header {name!r}", value) for name, value in headers.items()}


def _checked_value(what: str, value: str) -> str:
    # NATS would trim the spaces and replace the line breaks; other drivers would not.
    if not isinstance(value, str) or not value.isprintable() or value != value.strip():
        raise InvalidRequest(
            f"{what} must be text without control characters or outer spaces", field="headers"
        )
    return value
