"""The bus's rules, errors and events. A back end only stores."""

import asyncio
import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar, Self

import msgspec

from synthorg import tracing
from synthorg.errors import ConfigError, InvalidRequest
from synthorg.logs import get_logger
from synthorg.messaging.bus.models import (
    Channel,
    ChannelType,
    Envelope,
    Message,
    check_channel_name,
    check_name,
    direct_channel,
    participants,
)
from synthorg.messaging.encoding import JSON, MALFORMED, encode
from synthorg.messaging.errors import (
    AlreadyRunning,
    ChannelExists,
    ChannelNotFound,
    NotRunning,
    NotSubscribed,
)

if TYPE_CHECKING:
    from synthorg.config.messaging import MessageBusSettings

_ID = "a subscriber's id"


class Stored(msgspec.Struct, frozen=True):
    """A message as a back end hands it over."""

    offset: int
    data: bytes
    missed: int = 0


class MessageBus(ABC):
    """Channels that are read with `receive`. Get one from `open_bus`.

    Use it on the event loop that started it.
    """

    _backend: ClassVar[str]

    def __init__(self, settings: "MessageBusSettings") -> None:
        for name in settings.channels:
            try:
                _check_new(Channel(name))
            except InvalidRequest as error:
                raise ConfigError(f"communication.message_bus.channels: {error}") from None
        self._settings = settings
        self._log = get_logger(__name__, backend=self._backend)
        self._running = False
        self._lifecycle_lock = asyncio.Lock()

    @property
    def is_running(self) -> bool:
        """Whether it has been started and not stopped."""
        return self._running

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    async def start(self) -> None:
        """Connect, and create the channels that the settings list."""
        async with self._lifecycle_lock:
            if self._running:
                raise AlreadyRunning("the bus is already running")
            try:
                await self._open()
                for name in self._settings.channels:
                    await self._create(name, ChannelType.TOPIC)
            except BaseException:
                await self._close()
                raise
            self._running = True
            self._log.info("bus started")

    async def stop(self) -> None:
        """Wake each blocked `receive` with None. Subscriptions and unread messages stay."""
        async with self._lifecycle_lock:
            if self._running:
                self._running = False
                await self._close()
                self._log.info("bus stopped")

    async def create_channel(self, channel: Channel) -> Channel:
        """Create a topic or broadcast channel, or raise `ChannelExists`."""
        self._check_running()
        kind = _check_new(channel)
        if not await self._create(channel.name, kind):
            raise ChannelExists(f"the channel {channel.name!r} already exists")
        for subscriber in channel.subscribers:
            await self.subscribe(channel.name, subscriber)
        if kind is ChannelType.BROADCAST:
            others = await self.list_channels()
            topics = (each for each in others if each.type is ChannelType.TOPIC)
            for subscriber in sorted({name for each in topics for name in each.subscribers}):
                await self._ensure_subscribed(channel.name, subscriber)
        return await self.get_channel(channel.name)

    async def get_channel(self, name: str) -> Channel:
        """Return a channel with its present subscribers, or raise `ChannelNotFound`."""
        kind = await self._require(name)
        return Channel(name, kind, tuple(sorted((await self._subscribers()).get(name, ()))))

    async def list_channels(self) -> list[Channel]:
        """Return all channels, by name."""
        self._check_running()
        kinds, subscribers = await self._channels(), await self._subscribers()
        return [
            Channel(name, kind, tuple(sorted(subscribers.get(name, ()))))
            for name, kind in sorted(kinds.items())
        ]

    async def subscribe(
        self, channel: str, subscriber: str, *, from_offset: int | None = None
    ) -> None:
        """Queue the channel's messages for `subscriber` from now on. Doing it again is harmless.

        With `from_offset`, the queue starts over at that offset; 0 is the oldest that is kept.
        """
        self._check_running()
        check_channel_name(channel)
        check_name(subscriber, _ID)
        _check_count(from_offset, "from_offset")
        if participants(channel):
            await self._open_direct(channel, subscriber)
        kind = await self._require(channel)
        await self._ensure_subscribed(channel, subscriber, from_offset)
        # A new broadcast channel is stored before it looks for subscribers, and a subscriber
        # before it looks for channels, so one of the two always finds the other.
        if kind is ChannelType.TOPIC:
            for name, other in (await self._channels()).items():
                if other is ChannelType.BROADCAST:
                    await self._ensure_subscribed(name, subscriber)

    async def unsubscribe(self, channel: str, subscriber: str) -> None:
        """Discard the subscriber's queue, and wake its blocked `receive` with None."""
        await self._require(channel)
        if not await self._remove_subscriber(channel, check_name(subscriber, _ID)):
            raise not_subscribed(channel, subscriber)
        self._log.info("unsubscribed", channel=channel, subscriber=subscriber)

    async def publish(self, message: Message) -> int | None:
        """Add a message to its channel. Returns its offset, or None without `wait_for_ack`."""
        self._check_running()
        data = _serialise(message)
        if await self._require(message.channel) is ChannelType.DIRECT:
            _check_participant(message.channel, message.sender)
        return await self._publish(message, data)

    async def send_direct(self, message: Message, recipient: str | None = None) -> int | None:
        """Publish on the channel of the sender and `recipient`, by default `message.to`.

        The channel is made on first use, and both of them are subscribed to it.
        """
        self._check_running()
        _serialise(message)
        if (to := message.to if recipient is None else recipient) is None:
            raise InvalidRequest("send_direct needs a recipient", field="recipient")
        channel = direct_channel(message.sender, to)
        message = msgspec.structs.replace(message, channel=channel, to=to)
        data = _serialise(message)
        await self._open_direct(channel, to)
        return await self._publish(message, data)

    async def receive(
        self, channel: str, subscriber: str, timeout: float | None = None
    ) -> Envelope | None:
        """Take the subscriber's next message.

        Returns None after `timeout` seconds, at `stop` and at `unsubscribe`.
        """
        await self._require(channel)
        check_name(subscriber, _ID)
        if timeout is not None and not (isinstance(timeout, int | float) and timeout >= 0):
            raise InvalidRequest(f"timeout takes seconds, 0 or more; got {timeout!r}")
        deadline = math.inf if timeout is None else asyncio.get_running_loop().time() + timeout
        log_fields = {"channel": channel, "subscriber": subscriber}
        missed = 0
        while self._running and (stored := await self._next(channel, subscriber, deadline)):
            if stored.missed:
                missed += stored.missed
                self._log.warning(
                    "unread messages were evicted", **log_fields, missed=stored.missed
                )
            if message := self._read(channel, stored):
                self._log.debug(
                    "message delivered", **log_fields, id=message.id, offset=stored.offset
                )
                return Envelope(message, channel, stored.offset, missed)
        return None

    async def get_channel_history(self, channel: str, limit: int | None = None) -> list[Message]:
        """Return the last `limit` messages, or all that are kept, oldest first."""
        await self._require(channel)
        _check_count(limit, "limit")
        retained = await self._history(channel, limit) if limit != 0 else []
        return [message for stored in retained if (message := self._read(channel, stored))]

    def _check_running(self) -> None:
        if not self._running:
            raise NotRunning("the bus is not running; use `async with`, or await start()")

    async def _require(self, channel: str) -> ChannelType:
        self._check_running()
        check_channel_name(channel)
        if (kind := await self._channel_type(channel)) is None:
            raise ChannelNotFound(f"there is no channel {channel!r}; create it first")
        return kind

    async def _create(self, name: str, kind: ChannelType) -> bool:
        if created := await self._add_channel(name, kind):
            self._log.info("channel created", channel=name, type=kind.value)
        return created

    async def _ensure_subscribed(
        self, channel: str, subscriber: str, from_offset: int | None = None
    ) -> None:
        if await self._add_subscriber(channel, subscriber, from_offset):
            self._log.info("subscribed", channel=channel, subscriber=subscriber)

    async def _open_direct(self, channel: str, user: str) -> None:
        _check_participant(channel, user)
        await self._create(channel, ChannelType.DIRECT)
        for subscriber in participants(channel):
            await self._ensure_subscribed(channel, subscriber)

    async def _publish(self, message: Message, data: bytes) -> int | None:
        offset = await self._append(message.channel, data)
        self._log.debug(
            "message published",
            channel=message.channel,
            sender=message.sender,
            id=message.id,
            offset=offset,
        )
        return offset

    def _read(self, channel: str, stored: Stored) -> Message | None:
        try:
            return msgspec.json.decode(stored.data, type=Message)
        except MALFORMED as error:
            self._log.warning(
                "skipped a malformed message",
                channel=channel,
                offset=stored.offset,
                error=str(error),
            )
            return None

    @abstractmethod
    async def _open(self) -> None: ...

    @abstractmethod
    async def _close(self) -> None: ...

    @abstractmethod
    async def _add_channel(self, name: str, kind: ChannelType) -> bool:
        """Return whether it is new."""

    @abstractmethod
    async def _channel_type(self, name: str) -> ChannelType | None: ...

    @abstractmethod
    async def _channels(self) -> dict[str, ChannelType]: ...

    @abstractmethod
    async def _subscribers(self) -> dict[str, list[str]]:
        """Return the subscribers of each channel."""

    @abstractmethod
    async def _add_subscriber(self, channel: str, subscriber: str, from_offset: int | None) -> bool:
        """Return whether a queue was made, or made anew."""

    @abstractmethod
    async def _remove_subscriber(self, channel: str, subscriber: str) -> bool:
        """Return whether there was one."""

    @abstractmethod
    async def _append(self, channel: str, data: bytes) -> int | None: ...

    @abstractmethod
    async def _next(self, channel: str, subscriber: str, deadline: float) -> Stored | None:
        """Wait until the loop's time is `deadline`. Once a message is taken, do not suspend."""

    @abstractmethod
    async def _history(self, channel: str, limit: int | None) -> list[Stored]: ...


def not_subscribed(channel: str, subscriber: str) -> NotSubscribed:
    return NotSubscribed(f"{subscriber!r} does not subscribe to {channel!r}")


def _check_new(channel: Channel) -> ChannelType:
    if not isinstance(channel, Channel):
        raise InvalidRequest(
            f"expected a Channel, such as Channel(name='#ops'); got {channel!r:.100}"
        )
    check_name(channel.name, "a channel's name")
    if channel.name.startswith("@") or channel.type == ChannelType.DIRECT:
        raise InvalidRequest(
            "direct channels, and names that start with '@', come from send_direct"
        )
    if channel.type not in list(ChannelType):
        raise InvalidRequest(
            f"a channel's type is 'topic' or 'broadcast'; got {channel.type!r:.100}"
        )
    if not isinstance(channel.subscribers, tuple | list):
        raise InvalidRequest("a channel's subscribers are a tuple of ids")
    for subscriber in channel.subscribers:
        check_name(subscriber, _ID)
    return ChannelType(channel.type)


def _check_participant(channel: str, user: str) -> None:
    if user not in participants(channel):
        raise InvalidRequest(f"{user!r} is not one of the two in the direct channel {channel!r}")


def _check_count(value: int | None, field: str) -> None:
    if value is not None and not (isinstance(value, int) and 0 <= value < 2**63):
        raise InvalidRequest(f"{field} takes a whole number, 0 or more; got {value!r}", field=field)


def _serialise(message: Message) -> bytes:
    if not isinstance(message, Message):
        raise InvalidRequest(f"expected a Message; got {type(message).__name__}")
    check_name(message.sender, "a message's sender")
    if (headers := tracing.with_trace(message.headers)) is not message.headers:
        message = msgspec.structs.replace(message, headers=headers)
    data = encode(message, JSON)
    # A struct does not check its fields, and every reader would skip a wrong one.
    try:
        msgspec.json.decode(data, type=Message)
    except MALFORMED as error:
        raise InvalidRequest(f"the message is not valid: {error}") from None
    return data
