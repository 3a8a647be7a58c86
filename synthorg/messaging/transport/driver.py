"""What a transport's back end must do. It moves bytes; `Transport` does the rest."""

import asyncio
import time
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from typing import ClassVar

import msgspec

from synthorg.messaging.background import wait_for_event
from synthorg.messaging.errors import Unsupported


class Packet(msgspec.Struct, array_like=True, gc=False):
    """A serialised message. `reply` is the subject for the answer, if one is wanted."""

    subject: str
    data: bytes
    headers: dict[str, str] | None = None
    reply: str = ""


Deliver = Callable[[Packet], Awaitable[None]]
#: Ends a subscription.
Detach = Callable[[], Awaitable[None]]
#: Tells a durable subscription whether a message was handled.
AckCallback = Callable[[bool], Awaitable[None]]
#: The name that drivers written for 0.1 import.
Settle = AckCallback


class Driver(ABC):
    """One connection, used from `start` to `stop` on one event loop.

    A driver reconnects by itself, and calls `set_connected`. Without a connection it
    still takes subscriptions, and `send` raises `Unavailable`.
    """

    #: Whether `subscribe` takes a queue group, and a request that nobody hears fails at once.
    has_queue_groups: ClassVar[bool] = True

    def __init__(self) -> None:
        self.connected = asyncio.Event()
        self.on_connect: list[Callable[[], None]] = []

    def set_connected(self, connected: bool) -> None:
        """Report every connect and every loss."""
        if connected:
            self.connected.set()
            for listener in self.on_connect:
                listener()
        else:
            self.connected.clear()

    @property
    def refusal(self) -> Exception | None:
        """Why the last attempt to connect failed, if a retry cannot fix it."""
        return None

    @property
    def problem(self) -> str:
        """Why the last attempt to connect failed, or "" if none has."""
        return ""

    async def first_attempt(self, timeout: float) -> bool:
        """Wait for the outcome of the first attempt to connect, and return whether it did."""
        deadline = time.monotonic() + timeout
        while not await wait_for_event(self.connected, 0.01):
            if self.problem or time.monotonic() > deadline:
                return False
        return True

    @abstractmethod
    async def start(self) -> None:
        """Begin connecting, without waiting for the outcome."""

    @abstractmethod
    async def stop(self) -> None:
        """Close the connection."""

    @abstractmethod
    async def send(self, packet: Packet) -> None:
        """Send a packet, in order. For a request, this may raise `NoResponders`."""

    @abstractmethod
    async def flush(self) -> None:
        """Return once the broker has all that was sent, or raise `Unavailable`."""

    @abstractmethod
    async def subscribe(self, pattern: str, queue_group: str, deliver: Deliver) -> Detach:
        """Await `deliver` for each match, in order. If connected, it is in force on return."""

    async def subscribe_durable(
        self, pattern: str, name: str, deliver: Callable[[Packet, AckCallback], Awaitable[None]]
    ) -> Detach:
        """Deliver from a queue that the broker keeps while nobody reads it."""
        raise Unsupported(
            "durable subscriptions need communication.transport.type: nats; "
            "this transport stores nothing"
        )

    async def confirm(self, packets: Sequence[Packet]) -> list[str | None]:
        """Send, and return for each packet None if the broker has it, or why it refused."""
        for packet in packets:
            await self.send(packet)
        await self.flush()
        return [None] * len(packets)
