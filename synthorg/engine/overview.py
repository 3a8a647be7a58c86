"""The fleet as an operator sees it: queues, tiers, limits, workers and handlers."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

from msgspec import Struct

from synthorg.config.routing import Limit
from synthorg.dispatch.fleet import WorkerInfo
from synthorg.dispatch.limits import Limiter
from synthorg.engine.state import EngineState
from synthorg.store import listing
from synthorg.store.database import Database
from synthorg.store.schedules import ScheduleRecord
from synthorg.tasks import views
from synthorg.tasks.names import Lane
from synthorg.tasks.protocol import HandlerSpec
from synthorg.tasks.record import STATUSES, Status, TaskRecord


class LimitUse(Struct):
    """One limit of the queue or tier `name`, which allows `allowed`.

    It has `room` out of `size` just now: for runs, or in its bucket of starts or tokens. Room
    below zero is a debt, which later tasks wait out.
    """

    kind: str
    name: str
    limit: Literal["max_concurrent", "per_minute", "tokens_per_minute"]
    allowed: float
    size: float
    room: float


def _shown(limit: Limit | None) -> dict[str, Any] | None:
    return None if limit is None else limit.model_dump()


class FleetLoad(NamedTuple):
    workers: int
    slots: int
    busy_slots: int
    #: Ready messages that await a claim.
    offered: int


class Overview:
    def __init__(self, database: Database, state: EngineState) -> None:
        self._database = database
        self._state = state

    def has_worker(self, worker_id: str) -> bool:
        return worker_id in self._state.fleet.workers

    def has_handler(self, name: str) -> bool:
        return name in self._state.handlers

    def leased_tasks(self) -> list[TaskRecord]:
        return self._state.leases.tasks()

    def is_limited(self, lane: Lane) -> bool:
        return bool(self._state.limits.limiters(lane))

    def stall(self) -> str | None:
        """Say why nothing starts, if tasks are ready and slots have been free for a while."""
        return self._state.stalls.describe()

    def load(self) -> FleetLoad:
        state = self._state
        workers = state.fleet.workers.values()
        return FleetLoad(
            len(workers),
            sum(worker.announcement.slots for worker in workers),
            sum(worker.busy_slots(state.leases.counts) for worker in workers),
            sum(map(state.window.count_offered, state.fleet.groups())),
        )

    def workers(self) -> list[views.Worker]:
        return [self._worker(each) for each in reversed(self._state.fleet.workers.values())]

    def handlers(self) -> list[views.HandlerInfo]:
        registry = self._state.handlers

        def view(spec: HandlerSpec, announced_at: float) -> views.HandlerInfo:
            versions = [
                views.HandlerVersion(each.spec.options, each.spec.schema, each.workers)
                for each in registry.versions(spec.name)
            ]
            return views.HandlerInfo(
                spec.name,
                spec.description,
                spec.options,
                spec.schema,
                sum(each.workers for each in versions),
                views.to_datetime(announced_at),
                versions,
                registry.disagreement(spec.name),
            )

        return [view(*each) for each in registry]

    async def queues(self, also: str | None = None) -> list[views.Queue]:
        state = self._state
        limits = state.router.rules.queue_limits
        in_use = await self._database.read(listing.names_by_queue)
        served = {
            group: {queue for queue, _ in group.default_lanes(state.router.rules.tier_overrides)}
            | {queue for queue, name in in_use if name in group.handlers and group.serves(queue)}
            for group in state.fleet.groups()
        }
        named = [*limits, *state.limits.paused_queues(), *([also] if also else [])]
        counts: dict[str, dict[Status, int]] = {
            name: dict.fromkeys(STATUSES, 0) for name in set(named).union(*served.values())
        }
        for status, name, count in await self._database.read(listing.counts):
            counts.setdefault(name, dict.fromkeys(STATUSES, 0))[status] = count
        since, now = await self._database.read(listing.queued_since), state.clock()
        slots = {group: group.slots for group in served}

        def view(name: str) -> views.Queue:
            return views.Queue(
                name,
                state.limits.is_paused(name),
                counts[name]["queued"],
                max(0.0, round(now - since[name], 3)) if name in since else None,
                counts[name],
                sum(slots[each] for each in served if name in served[each] or each.names(name)),
                _shown(limits.get(name)),
            )

        return [view(name) for name in sorted(counts)]

    def tiers(self) -> list[views.Tier]:
        state = self._state

        def view(name: str) -> views.Tier:
            return views.Tier(
                name,
                state.leases.counts.scopes["tier", name],
                sum(group.slots for group in state.fleet.groups() if group.serves(None, name)),
                _shown(state.router.rules.rate_limits.get(name)),
            )

        return [view(name) for name in state.router.rules.tiers]

    def limits_in_use(self) -> list[LimitUse]:
        limiters = sorted(self._state.limits.all_limiters(), key=lambda limiter: limiter.kind)
        return [use for limiter in limiters for use in self._uses(limiter)]

    def _worker(self, worker: WorkerInfo) -> views.Worker:
        announced, lanes = worker.announcement, self._lanes(worker)
        return views.Worker(
            worker.id,
            announced.host,
            announced.pid,
            announced.slots,
            worker.busy_slots(self._state.leases.counts),
            worker.accepting,
            announced.queues or sorted({queue for queue, _ in lanes}),
            announced.tiers or sorted({tier for _, tier in lanes}),
            sorted(worker.handlers),
            views.to_datetime(worker.started_at),
        )

    def _lanes(self, worker: WorkerInfo) -> set[Lane]:
        """The lanes that its handlers go to by default, and those of the tasks that it runs."""
        state = self._state
        usual = state.fleet.group_of(worker.id).default_lanes(state.router.rules.tier_overrides)
        return {
            *usual,
            *(task.lane for task in state.leases.tasks() if task.worker_id == worker.id),
        }

    def _uses(self, limiter: Limiter) -> Iterator[LimitUse]:
        owner, limit, now = (limiter.kind, limiter.name), limiter.limit, self._state.clock()
        if (most := limit.max_concurrent) is not None:
            running = self._state.leases.counts.scopes[limiter.scope]
            yield LimitUse(*owner, "max_concurrent", most, most, most - running)
        if limiter.starts and limit.per_minute:
            room = round(limiter.starts.level_at(now), 3)
            yield LimitUse(*owner, "per_minute", limit.per_minute, limiter.starts.capacity, room)
        if limiter.tokens:
            size, room = limiter.tokens.capacity, round(limiter.tokens.level_at(now), 3)
            yield LimitUse(*owner, "tokens_per_minute", size, size, room)

    def schedule_conflict(self, record: ScheduleRecord) -> str | None:
        """Say how a schedule differs from what live workers declare, if it does."""
        return self._state.declarations.conflict(record)
