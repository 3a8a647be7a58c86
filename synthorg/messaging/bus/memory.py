"""The bus in memory. Buses with one prefix in one process share their channels, across threads."""

import asyncio
import bisect
import itertools
import math
import os
import threading
from collections import deque
from dataclasses import dataclass, field

from synthorg.messaging.background import set_event_threadsafe, wait_for_event
from synthorg.messaging.bus.base import MessageBus, Stored, not_subscribed
from synthorg.messaging.bus.models import ChannelType


@dataclass(eq=False)
class _SubscriberQueue:
    """A subscriber's position in its channel: how many of its messages have been passed."""

    position: int
    from_offset: int = 0
    waiters: dict[asyncio.Event, asyncio.AbstractEventLoop] = field(default_factory=dict)

    def wake(self) -> None:
        for event, loop in self.waiters.items():
            set_event_threadsafe(event, loop)


@dataclass
class _ChannelState:
    kind: ChannelType
    retained: deque[Stored] = field(default_factory=deque)
    evicted: int = 0
    queues: dict[str, _SubscriberQueue] = field(default_factory=dict)

    def take(self, queue: _SubscriberQueue) -> Stored | None:
        missed = max(0, self.evicted - queue.position)
        queue.position += missed
        while queue.position < self.evicted + len(self.retained):
            stored = self.retained[queue.position - self.evicted]
            queue.position += 1
            if stored.offset >= queue.from_offset:
                return Stored(stored.offset, stored.data, missed)
        return None


class _Namespace:
    """The channels of one prefix."""

    def __init__(self, retention: int) -> None:
        self.retention = retention
        self.channels: dict[str, _ChannelState] = {}
        self.offsets = itertools.count(1)
        self.buses: set[MemoryBus] = set()


_lock = threading.Lock()
_namespaces: dict[str, _Namespace] = {}


def _reset_after_fork() -> None:
    global _lock
    _lock = threading.Lock()
    _namespaces.clear()


os.register_at_fork(after_in_child=_reset_after_fork)


class MemoryBus(MessageBus):
    """Channels last while a bus with the prefix runs; and a restarted bus brings its own back."""

    _backend = "internal"
    _namespace: _Namespace

    async def _open(self) -> None:
        retention = self._settings.retention
        with _lock:
            own = getattr(self, "_namespace", None) or _Namespace(
                retention.max_messages_per_channel
            )
            self._namespace = _namespaces.setdefault(self._settings.nats.stream_name_prefix, own)
            self._namespace.buses.add(self)
            if retention.model_fields_set:
                self._namespace.retention = retention.max_messages_per_channel
        self._stopped = asyncio.Event()

    async def _close(self) -> None:
        self._stopped.set()
        with _lock:
            self._namespace.buses.discard(self)
            if not self._namespace.buses:
                _namespaces.pop(self._settings.nats.stream_name_prefix, None)
            for channel in self._namespace.channels.values():
                for queue in channel.queues.values():
                    queue.wake()

    async def _add_channel(self, name: str, kind: ChannelType) -> bool:
        created = _ChannelState(kind)
        with _lock:
            return self._namespace.channels.setdefault(name, created) is created

    async def _channel_type(self, name: str) -> ChannelType | None:
        channel = self._namespace.channels.get(name)
        return None if channel is None else channel.kind

    async def _channels(self) -> dict[str, ChannelType]:
        with _lock:
            return {name: channel.kind for name, channel in self._namespace.channels.items()}

    async def _subscribers(self) -> dict[str, list[str]]:
        with _lock:
            return {
                name: list(channel.queues) for name, channel in self._namespace.channels.items()
            }

    async def _add_subscriber(self, channel: str, subscriber: str, from_offset: int | None) -> bool:
        with _lock:
            state = self._namespace.channels[channel]
            if from_offset is None:
                if subscriber in state.queues:
                    return False
                skipped = len(state.retained)
            else:
                skipped = bisect.bisect_left(
                    state.retained, from_offset, key=lambda each: each.offset
                )
                if previous := state.queues.get(subscriber):
                    previous.wake()
            state.queues[subscriber] = _SubscriberQueue(state.evicted + skipped, from_offset or 0)
            return True

    async def _remove_subscriber(self, channel: str, subscriber: str) -> bool:
        with _lock:
            if queue := self._namespace.channels[channel].queues.pop(subscriber, None):
                queue.wake()
            return queue is not None

    async def _append(self, channel: str, data: bytes) -> int | None:
        with _lock:
            state, offset = self._namespace.channels[channel], next(self._namespace.offsets)
            state.retained.append(Stored(offset, data))
            while len(state.retained) > self._namespace.retention:
                state.retained.popleft()
                state.evicted += 1
            for queue in state.queues.values():
                queue.wake()
        # As on a network, a publisher in a tight loop lets the readers run.
        await asyncio.sleep(0)
        return offset if self._settings.wait_for_ack else None

    async def _next(self, channel: str, subscriber: str, deadline: float) -> Stored | None:
        loop, changed, stopped = asyncio.get_running_loop(), asyncio.Event(), self._stopped
        state = self._namespace.channels[channel]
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
                remaining = deadline - loop.time()
                if remaining <= 0:
                    return None
                await wait_for_event(changed, None if remaining == math.inf else remaining)
        finally:
            with _lock:
                queue.waiters.pop(changed, None)

    async def _history(self, channel: str, limit: int | None) -> list[Stored]:
        with _lock:
            return list(deque(self._namespace.channels[channel].retained, maxlen=limit))
