"""What the engine keeps in memory. It follows commits, and can be rebuilt from the store."""

import itertools
import math
import random
import time
from collections.abc import Callable, Iterable
from typing import Literal, get_args

from synthorg.config import Settings
from synthorg.config.routing import RoutingRules
from synthorg.dispatch.fair_queue import FairQueue
from synthorg.dispatch.fleet import Fleet
from synthorg.dispatch.leases import Leases
from synthorg.dispatch.limits import Limits
from synthorg.dispatch.router import Router
from synthorg.dispatch.selection import Selector
from synthorg.dispatch.window import Window
from synthorg.store import changes, handlers, limits, schedules, tasks
from synthorg.store.database import Database
from synthorg.tasks.protocol import HandlerSpec
from synthorg.tasks.record import TaskRecord
from synthorg.tasks.submission import Options

Clock = Callable[[], float]
Change = tuple[TaskRecord | None, TaskRecord | None]
MaintenanceJob = Literal["handlers", "dependencies", "time", "schedules", "prune"]


class EngineState:
    def __init__(self, settings: Settings, rules: RoutingRules, clock: Clock) -> None:
        self.settings = settings
        self.clock = clock
        self.random = random.Random()
        self.router = Router(rules, settings.queue)
        self.limits = Limits()
        self.fleet = Fleet()
        #: Seconds for which heartbeats could be heard. Leases and workers expire by this clock.
        self.lease_time = 0.0
        #: When the writer's lease ends, by `time.monotonic`. On SQLite there is no other server.
        self.writing_until = math.inf
        # Counting on from the time keeps generations unique across restarts without storing
        # them. If the clock jumps back and one repeats, the broker drops that message as a
        # duplicate and the reconciler sends another.
        self._generations = itertools.count(time.time_ns() // 1000)

    @property
    def is_writing(self) -> bool:
        """If not, another server is the writer, and memory here says nothing of runs or workers."""
        return self.writing_until > time.monotonic()

    async def restore(self, database: Database, *, writes: bool = True) -> None:
        """Load the committed state. Every lease starts afresh, and every pass is due."""
        counters = await database.write(changes.counters)
        announced = await database.write(handlers.load)
        held = await database.write(tasks.names_held_for_handler)
        paused = await database.write(limits.paused_queues)
        levels = await database.write(limits.buckets)
        revisions = await database.write(schedules.revisions)
        leased = await database.write(tasks.leased) if writes else []
        sub_queues = await database.write(tasks.ready_sub_queues) if writes else []

        self.counters = counters
        self.up_since = self.clock()
        self.handlers: dict[str, tuple[HandlerSpec, float]] = announced
        #: Names with tasks that are held for want of a handler, announced by now or not.
        self.unplaced = set(held)
        self.paused = set(paused)
        self.revisions = {(each.app, each.revision): each for each in revisions}
        self.due: dict[MaintenanceJob, float] = dict.fromkeys(get_args(MaintenanceJob), -math.inf)
        self.limits.configure(self.router.rules, self.clock(), levels)
        self.leases = Leases(self.settings.queue.ack_wait_seconds)
        for task in leased:
            self.leases.apply_change(None, task, self.lease_time)
        self.window = Window(FairQueue(), lambda: next(self._generations))
        for key in sub_queues:
            self.window.fair_queue.discover(key)
        self.selector = Selector(self.window, self.fleet, self.leases, self.limits, self.paused)

    def apply_commit(self, committed: Iterable[Change], now: float) -> None:
        for old, new in committed:
            self.leases.apply_change(old, new, self.lease_time)
            self.window.apply_change(old, new, now)
            if new is not None and new.hold == "time" and new.run_at is not None:
                self.wake("time", new.run_at)

    def wake(self, name: MaintenanceJob, at: float = -math.inf) -> None:
        self.due[name] = min(self.due[name], at)

    def set_rules(self, rules: RoutingRules) -> None:
        self.router.rules = rules
        self.limits.configure(rules, self.clock(), {})

    def handler_options(self, name: str) -> Options | None:
        known = self.handlers.get(name)
        return known[0].options if known else None

    def can_place(self, name: str) -> bool:
        """Whether a task of this name may go ahead: not while older ones are being placed."""
        return name in self.handlers and self.handlers.keys().isdisjoint(self.unplaced)
