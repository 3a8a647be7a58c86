"""Routing among the subscriptions of one process, whichever threads their loops run on."""

import asyncio
import itertools
import os
import threading
import weakref
from collections.abc import Hashable
from dataclasses import dataclass, field

from synthorg.messaging.transport.driver import Deliver, Detach
from synthorg.messaging.transport.subjects import covers


@dataclass(eq=False)
class LocalSubscriber:
    """A subscription. `key` is the same for all members of a queue group."""

    pattern: str
    queue_group: str
    deliver: Deliver
    key: str = ""
    loop: asyncio.AbstractEventLoop = field(default_factory=asyncio.get_running_loop)
    last_selected: int = -1


class LocalRouter:
    """A set of subscribers. Their `deliver` is awaited on the publisher's loop."""

    def __init__(self) -> None:
        self._subscribers: tuple[LocalSubscriber, ...] = ()
        self._selections = itertools.count()

    def add(self, subscriber: LocalSubscriber) -> Detach:
        async def remove() -> None:
            with _lock:
                self._subscribers = tuple(
                    each for each in self._subscribers if each is not subscriber
                )

        with _lock:
            self._subscribers = (
                *(each for each in self._subscribers if not each.loop.is_closed()),
                subscriber,
            )
        return remove

    def select(self, subject: str) -> list[LocalSubscriber]:
        """Pick every plain match, and of each queue group the member that has waited longest."""
        selected: list[LocalSubscriber] = []
        groups: dict[str, LocalSubscriber] = {}
        for subscriber in self._subscribers:
            if not covers(subscriber.pattern, subject) or subscriber.loop.is_closed():
                continue
            if not subscriber.queue_group:
                selected.append(subscriber)
            elif (
                subscriber.last_selected
                <= groups.get(subscriber.queue_group, subscriber).last_selected
            ):
                groups[subscriber.queue_group] = subscriber
        for subscriber in groups.values():
            subscriber.last_selected = next(self._selections)
        return [*selected, *groups.values()]


_lock = threading.Lock()
_routers: "weakref.WeakValueDictionary[Hashable, LocalRouter]" = weakref.WeakValueDictionary()


def shared_router(key: Hashable) -> LocalRouter:
    """Return this process's one router for the key."""
    with _lock:
        return _routers.setdefault(key, LocalRouter())


def _reset_after_fork() -> None:
    global _lock
    _lock = threading.Lock()
    _routers.clear()


os.register_at_fork(after_in_child=_reset_after_fork)
