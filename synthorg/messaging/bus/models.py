"""Channels and the messages on them."""

import enum
from datetime import UTC, datetime
from typing import Any
from urllib.parse import unquote

import msgspec

from synthorg.errors import InvalidRequest
from synthorg.tasks.names import new_id

_MAX_NAME_LENGTH = 100


class ChannelType(enum.StrEnum):
    """Who gets a channel's messages."""

    #: Those who subscribe to it.
    TOPIC = "topic"
    #: Everyone who subscribes to any topic.
    BROADCAST = "broadcast"
    #: The two whom it is named after.
    DIRECT = "direct"


class Channel(msgspec.Struct, frozen=True):
    """A channel. Given to `create_channel`, `subscribers` are subscribed at once."""

    name: str
    type: ChannelType = ChannelType.TOPIC
    subscribers: tuple[str, ...] = ()


class Message(msgspec.Struct, frozen=True, kw_only=True):
    """What is published. `content` is anything that JSON can carry.

    `send_direct` fills in `channel` and `to`.
    """

    sender: str
    channel: str = ""
    content: Any
    to: str | None = None
    headers: dict[str, str] = {}
    id: str = msgspec.field(default_factory=new_id)
    timestamp: datetime = msgspec.field(default_factory=lambda: datetime.now(UTC))


class Envelope(msgspec.Struct, frozen=True):
    """A received message.

    `offset` rises within a channel, with gaps. `missed` counts the unread messages before this
    one that the channel's retention evicted.
    """

    message: Message
    channel: str
    offset: int
    missed: int = 0


def direct_channel(one: str, other: str) -> str:
    """Name the channel between two subscribers: `@a:b`, with the ids sorted."""
    ids = sorted(check_name(each, "a subscriber's id") for each in (one, other))
    # Unescaped, "a:b" with "c" and "a" with "b:c" would read each other's messages.
    return "@" + ":".join(each.replace("%", "%25").replace(":", "%3A") for each in ids)


def participants(channel: str) -> tuple[str, ...]:
    """Return the ids in a direct channel's name, or nothing for any other name."""
    ids = tuple(unquote(part) for part in channel[1:].split(":"))
    if len(ids) == 2 and all(map(_is_name, ids)) and direct_channel(*ids) == channel:
        return ids
    return ()


def _is_name(name: object) -> bool:
    return (
        isinstance(name, str)
        and 0 < len(name) <= _MAX_NAME_LENGTH
        and name.isprintable()
        and not name.isspace()
    )


def check_name(name: str, what: str) -> str:
    if not _is_name(name):
        raise InvalidRequest(
            f"{what} takes 1 to {_MAX_NAME_LENGTH} printable characters; got {name!r:.120}"
        )
    return name


def check_channel_name(name: str) -> None:
    if not (isinstance(name, str) and participants(name)):
        check_name(name, "a channel's name")
