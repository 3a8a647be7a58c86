"""The bus in memory. Buses with one prefix in one process share their channels, across threads."""

import asyncio
import bisect
import itertools
import math
import os
import threading
from collections import deque
from dataclasses import dataclass, field

from synthorg.messaging.background import wait_for_event, wake
from synthorg.messaging.bus.base import MessageBus, Stored, not_subscribed
from synthorg.messaging.bus.models import ChannelType


@dataclass(eq=False)
class _Queue:
    """A subscriber's place in its channel: how many of the messages ever published are behind."""

    position: int
    from_offset: int = 0
    waiters: dict[asyncio.Event, asyncio.AbstractEventLoop] = field(default_factory=dict)

    def wake(self) -> None:
        for event, loop in self.waiters.items():
            wake(event, loop)


@dataclass
class _Channel:
    kind: ChannelType
    kept: deque[Stored] = field(default_factory=deque)
    evicted: int = 0
    queues: dict[str, _Queue] = field(default_factory=dict)

    def take(self, queue: _Queue) -> Stored | None:
        missed = max(0, self.evicted - queue.position)
        queue.position += missed
        while queue.position < self.evicted + len(self.kept):
            stored = self.kept[queue.position - self.evicted]
            queue.position += 1
            if stored.offset >= queue.from_offset:
                return Stored(stored.offset, stored.data, missed)
        return None


class _Space:
    """The channels of one prefix."""

    def __init__(self, retention: int) -> None:
        self.retention = retention
        self.channels: dict[str, _Channel] = {}
        self.offsets = itertools.count(1)
        self.users: set[MemoryBus] = set()


_lock = threading.Lock()
_spaces: dict[str, _Space] = {}


def _forget_parent() -> None:
    global _lock
    _lock = threading.Lock()
    _spaces.clear()


os.register_at_fork(after_in_child=_forget_parent)


class MemoryBus(MessageBus):
    """Channels last while a bus with the prefix runs; and a restarted bus brings its own back."""

    _backend = "internal"
    _space: _Space

    async def _open(self) -> None:
        retention = self._settings.retention
        with _lock:
            own = getattr(self, "_space", None) or _Space(retention.max_messages_per_channel)
            self._space = _spaces.setdefault(self._settings.nats.stream_name_prefix, own)
            self._space.users.add(self)
            if retention.model_fields_set:
                self._space.retention = retention.max_messages_per_channel
        self._stopped = asyncio.Event()

    async def _close(self) -> None:
        self._stopped.set()
        with _lock:
            self._space.users.discard(self)
            if not self._space.users:
                _spaces.pop(self._settings.nats.stream_name_prefix, None)
            for channel in self._space.channels.values():
                for queue in channel.queues.values():
                    queue.wake()

    async def _add_channel(self, name: str, kind: ChannelType) -> bool:
        made = _Channel(kind)
        with _lock:
            return self._space.channels.setdefault(name, made) is made

    async def _channel_type(self, name: str) -> ChannelType | None:
        channel = self._space.channels.get(name)
        return None if channel is None else channel.kind

    async def _channels(self) -> dict[str, ChannelType]:
        with _lock:
            return {name: channel.kind for name, channel in self._space.channels.items()}

    async def _subscribers(self) -> dict[str, list[str]]:
        with _lock:
            return {name: list(channel.queues) for name, channel in self._space.channels.items()}

    async def _add_subscriber(self, channel: str, subscriber: str, from_offset: int | None) -> bool:
        with _lock:
            state = self._space.channels[channel]
            if from_offset is None:
                if subscriber in state.queues:
                    return False
                behind = len(state.kept)
            else:
                behind = bisect.bisect_left(state.kept, from_offset, key=lambda each: each.offset)
                if earlier := state.queues.get(subscriber):
                    earlier.wake()
            state.queues[subscriber] = _Queue(state.evicted + behind, from_offset or 0)
            return True

    async def _remove_subscriber(self, channel: str, subscriber: str) -> bool:
        with _lock:
            if queue := self._space.channels[channel].queues.pop(subscriber, None):
                queue.wake()
            return queue is not None

    async def _append(self, channel: str, data: bytes) -> int | None:
        with _lock:
            state, offset = self._space.channels[channel], next(self._space.offsets)
            state.kept.append(Stored(offset, data))
            while len(state.kept) > self._space.retention:
                state.kept.popleft()
                state.evicted += 1
            for queue in state.queues.values():
                queue.wake()
        # As on a network, a publisher in a tight loop lets the readers run.
        await asyncio.sleep(0)
        return offset if self._settings.wait_for_ack else None

    async def _next(self, channel: str, subscriber: str, deadline: float) -> Stored | None:
        loop, changed, stopped = asyncio.get_running_loop(), asyncio.Event(), self._stopped
        state = self._space.channels[channel]
        if (queue := state.queues.get(subscriber)) is None:
            raise not_subscribed(channel, subscriber)
        # A caller that polls with a timeout of 0 must not starve the publishers.
        await asyncio.sleep(0)
        try:
            while True:
                with _lock:
                    if stopped.is_set() or state.queues.get(subscriber) is not queue:
                        return None
                    if stored := state.take(queue):
                        return stored
                    changed.clear()
                    queue.waiters[changed] = loop
                left = deadline - loop.time()
                if left <= 0:
                    return None
                await wait_for_event(changed, None if left == math.inf else left)
        finally:
            with _lock:
                queue.waiters.pop(changed, None)

    async def _history(self, channel: str, limit: int | None) -> list[Stored]:
        with _lock:
            return list(deque(self._space.channels[channel].kept, maxlen=limit))
