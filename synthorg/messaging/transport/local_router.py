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
class Route:
    """A subscription. `key` is the same for all members of a queue group."""

    pattern: str
    queue_group: str
    deliver: Deliver
    key: str = ""
    loop: asyncio.AbstractEventLoop = field(default_factory=asyncio.get_running_loop)
    last_turn: int = -1


class Hub:
    """A set of routes. Their `deliver` is awaited on the publisher's loop."""

    def __init__(self) -> None:
        self._routes: tuple[Route, ...] = ()
        self._turns = itertools.count()

    def add(self, route: Route) -> Detach:
        async def remove() -> None:
            with _lock:
                self._routes = tuple(each for each in self._routes if each is not route)

        with _lock:
            self._routes = (*(each for each in self._routes if not each.loop.is_closed()), route)
        return remove

    def select(self, subject: str) -> list[Route]:
        """Pick every plain match, and of each queue group the member that has waited longest."""
        chosen: list[Route] = []
        groups: dict[str, Route] = {}
        for route in self._routes:
            if not covers(route.pattern, subject) or route.loop.is_closed():
                continue
            if not route.queue_group:
                chosen.append(route)
            elif route.last_turn <= groups.get(route.queue_group, route).last_turn:
                groups[route.queue_group] = route
        for route in groups.values():
            route.last_turn = next(self._turns)
        return [*chosen, *groups.values()]


_lock = threading.Lock()
_hubs: "weakref.WeakValueDictionary[Hashable, Hub]" = weakref.WeakValueDictionary()


def shared_hub(key: Hashable) -> Hub:
    """Return this process's one hub for the key."""
    with _lock:
        return _hubs.setdefault(key, Hub())


def _forget_parent() -> None:
    global _lock
    _lock = threading.Lock()
    _hubs.clear()


os.register_at_fork(after_in_child=_forget_parent)
