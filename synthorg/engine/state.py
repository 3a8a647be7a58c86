"""What the engine keeps in memory. It follows commits, and can be rebuilt from the store."""

import itertools
import time
from collections.abc import Callable, Iterable

from synthorg.config import Settings
from synthorg.config.routing import RoutingRules
from synthorg.dispatch.fair_queue import FairQueue
from synthorg.dispatch.fleet import Fleet
from synthorg.dispatch.handlers import HandlerRegistry
from synthorg.dispatch.leases import Leases
from synthorg.dispatch.limits import Limits
from synthorg.dispatch.router import Router
from synthorg.dispatch.selection import Selector
from synthorg.dispatch.window import Window
from synthorg.engine.declarations import Declarations
from synthorg.engine.revisions import AppRevisions
from synthorg.engine.role import WriterRole
from synthorg.engine.timers import JobTimers
from synthorg.store import handlers, limits, schedules, tasks
from synthorg.store.database import Database
from synthorg.tasks.record import TaskRecord

Clock = Callable[[], float]
Change = tuple[TaskRecord | None, TaskRecord | None]


class EngineState:
    """The owners of that state, each of which is changed only through its own methods.

    Only the engine's modules see it. The API and the queue go through `TaskEngine`.
    """

    def __init__(
        self, settings: Settings, rules: RoutingRules, clock: Clock, jitter: Callable[[], float]
    ) -> None:
        self.settings = settings
        self.clock = clock
        #: Gives a random number from 0 to 1, which spreads retries.
        self.jitter = jitter
        self.role = WriterRole()
        self.router = Router(rules, settings.queue)
        self.limits = Limits()
        self.fleet = Fleet()
        self.leases = Leases(settings.queue.ack_wait_seconds)
        # Counting on from the time keeps generations unique across restarts without storing
        # them. If the clock jumps back and one repeats, a stale message merely starts its task.
        self._generations = itertools.count(time.time_ns() // 1000)

    async def restore(self, database: Database, *, writes: bool) -> None:
        """Load the committed state. Every lease starts afresh, and every job is due."""
        announced = await database.on_writer(handlers.load)
        held = await database.on_writer(tasks.names_held_for_handler)
        paused = await database.on_writer(limits.paused_queues)
        levels = await database.on_writer(limits.buckets)
        revisions = await database.on_writer(schedules.revisions)
        leased = await database.on_writer(tasks.leased) if writes else []
        sub_queues = await database.on_writer(tasks.ready_sub_queues) if writes else []

        self.up_since = self.clock()
        self.handlers = HandlerRegistry(announced, held)
        self.revisions = AppRevisions(revisions)
        self.declarations = Declarations(
            self.revisions, has_remote_workers=self.settings.uses_workers
        )
        self.timers = JobTimers()
        self.limits.configure(self.router.rules, self.clock(), levels)
        self.limits.restore_paused(paused)
        self.leases.restore(leased)
        self.window = Window(FairQueue(), lambda: next(self._generations))
        for key in sub_queues:
            self.window.fair_queue.discover(key)
        self.selector = Selector(self.window, self.fleet, self.leases, self.limits)

    def forget_term(self) -> None:
        """Drop what only a writer can know, before a change of role."""
        self.fleet, self.limits = Fleet(), Limits()

    def apply_commit(self, committed: Iterable[Change], now: float) -> None:
        for old, new in committed:
            self.leases.apply_change(old, new)
            self.window.apply_change(old, new, now)
            if new is not None and new.hold == "time" and new.run_at is not None:
                self.timers.wake("time", new.run_at)

    def set_rules(self, rules: RoutingRules) -> None:
        self.router.rules = rules
        self.limits.configure(rules, self.clock(), {})
