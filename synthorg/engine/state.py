"""What the engine keeps in memory. It follows commits, and can be rebuilt from the store."""

import itertools
import time
from collections.abc import Callable, Iterable
from itertools import chain

from synthorg.config import Settings
from synthorg.config.routing import RoutingRules
from synthorg.dispatch.fair_queue import FairQueue
from synthorg.dispatch.fleet import Fleet, WorkerInfo
from synthorg.dispatch.handlers import HandlerRegistry
from synthorg.dispatch.leases import Leases
from synthorg.dispatch.limits import Limits
from synthorg.dispatch.offers import Offers
from synthorg.dispatch.pacing import Pacing
from synthorg.dispatch.router import Router
from synthorg.dispatch.selection import Selector
from synthorg.dispatch.stalls import Stalls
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
        self.pacing = Pacing()
        self.router = Router(rules, settings.queue)
        self.forget_term()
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
        self.handlers.restore(announced, held, self.clock())
        self.revisions = AppRevisions(revisions)
        self.declarations = Declarations(
            self.revisions, has_remote_workers=self.settings.uses_workers
        )
        self.timers = JobTimers()
        self.limits.configure(self.router.rules, self.clock(), levels)
        self.limits.restore_paused(paused)
        self.leases.restore(leased)
        self.fair_queue = FairQueue()
        for key in sub_queues:
            self.fair_queue.discover(key)
        self.selector = Selector(self.fair_queue, self.leases, self.limits)
        self.window = Window(self.fair_queue, lambda: next(self._generations), self.selector.wake)
        self.offers = Offers(self.selector, self.window, self.fleet, self.leases, self.limits)
        for group in self.fleet.groups():
            self.selector.add_group(group)
        for worker in self.fleet.workers.values():
            # A take whose commit seemed to fail may be among the leases.
            worker.record_take(-1, worker.free_slots)

    def forget_term(self) -> None:
        """Drop what only a writer can know, before a change of role."""
        self.fleet, self.handlers = Fleet(), HandlerRegistry()
        self.limits, self.stalls = Limits(), Stalls()

    def add_worker(self, worker: WorkerInfo) -> list[str]:
        """Return the handlers of which it brings a further version."""
        self.remove_worker(worker.id)
        if len((group := self.fleet.join(worker)).workers) == 1:
            self.selector.add_group(group)
            self._assign_lanes()
        self.timers.wake("handlers")
        return self.handlers.add_worker(worker.announcement.handlers, self.clock())

    def remove_worker(self, worker_id: str) -> None:
        if (worker := self.fleet.workers.get(worker_id)) is None:
            return
        if not (group := self.fleet.forget(worker_id)).workers:
            self.window.withdraw(each for each in self.window.messages() if each.group is group)
            self.selector.remove_group(group)
            self._assign_lanes()
        self.handlers.remove_worker(worker.announcement.handlers, self.clock())
        self.timers.wake("handlers")

    def apply_commit(self, committed: Iterable[Change]) -> None:
        begun, ended, ready, unready = [], [], [], []
        published = self.window.task_ids()
        for old, new in committed:
            old_lease, new_lease = old and old.lease, new and new.lease
            if old_lease != new_lease:
                if old and old_lease:
                    ended.append(old)
                if new and new_lease:
                    begun.append(new)
            elif new and new_lease:
                self.leases.update(new)
            if old and old.id in published:
                self.window.apply_change(old, new)
            else:
                if old and old.status == "queued" and old.hold is None:
                    unready.append(old)
                if new and new.status == "queued" and new.hold is None:
                    ready.append(new)
            if new and new.hold == "time" and new.run_at is not None:
                self.timers.wake("time", new.run_at)
        self.leases.end(ended)
        self.leases.begin(begun)
        self.fair_queue.remove(unready)
        self.fair_queue.add(ready)
        if self.selector.has_parked:
            for queue in {task.queue for task in chain(ended, ready, unready)}:
                self.selector.wake(queue)

    def set_rules(self, rules: RoutingRules) -> None:
        self.router.rules = rules
        self.limits.configure(rules, self.clock(), {})
        self.selector.wake_all()

    def set_paused(self, queue: str, paused: bool) -> None:
        self.limits.set_paused(queue, paused)
        self.selector.wake(queue)

    def _assign_lanes(self) -> None:
        self.fleet.assign_lanes(self.router.rules.tier_overrides)
        messages = self.window.messages()
        self.window.withdraw(each for each in messages if each.lane not in each.group.lanes)
