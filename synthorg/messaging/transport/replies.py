"""Matching replies to requests. One subscription serves them all, so none can be left behind."""

import asyncio
import contextlib
import itertools
import os

from synthorg.messaging.errors import NoResponders
from synthorg.messaging.transport.driver import Packet
from synthorg.messaging.transport.subjects import INBOX


class Replies:
    """The requests that are waiting. Subscribe `deliver` to `pattern`."""

    def __init__(self) -> None:
        self._prefix = f"{INBOX}{os.urandom(12).hex()}."
        self.pattern = f"{self._prefix}*"
        self._numbers = itertools.count()
        self._waiting: dict[str, asyncio.Future[Packet | None]] = {}
        self._loop = asyncio.get_running_loop()

    def __len__(self) -> int:
        return len(self._waiting)

    def expect(self) -> tuple[str, "asyncio.Future[Packet | None]"]:
        """Return a new reply address and its future. The caller must `forget` the address."""
        address = f"{self._prefix}{next(self._numbers)}"
        future = self._waiting[address] = self._loop.create_future()
        return address, future

    def forget(self, address: str) -> None:
        self._waiting.pop(address, None)

    def resolve(self, address: str, reply: Packet | None = None) -> None:
        """End a wait; None means that no reply came. The first reply wins."""
        future = self._waiting.get(address)
        if future is not None and not future.done():
            future.set_result(reply)

    async def deliver(self, packet: Packet) -> None:
        if asyncio.get_running_loop() is self._loop:
            self.resolve(packet.subject, packet)
        else:
            with contextlib.suppress(RuntimeError):
                self._loop.call_soon_threadsafe(self.resolve, packet.subject, packet)

    def abandon(self) -> None:
        for address in self._waiting:
            self.resolve(address)


def no_responders(subject: str) -> NoResponders:
    return NoResponders(f"nobody subscribes to {subject!r}, so no reply can come")
