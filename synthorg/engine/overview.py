"""The fleet as an operator sees it: queues, tiers, limits, workers and handlers."""

from collections.abc import Callable, Iterator
from typing import Any, Literal

from msgspec import Struct

from synthorg.config.routing import Limit
from synthorg.dispatch.fleet import WorkerInfo
from synthorg.dispatch.limits import Limiter
from synthorg.engine.state import EngineState
from synthorg.store import listing
from synthorg.store.database import Database
from synthorg.tasks import views
from synthorg.tasks.names import DEFAULT_QUEUE, DEFAULT_TIER, Lane
from synthorg.tasks.record import STATUSES, Status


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


def _slots(state: EngineState, serves: Callable[[WorkerInfo], bool]) -> int:
    workers = state.fleet.workers.values()
    return sum(each.announcement.slots for each in workers if each.accepting and serves(each))


def _lanes(state: EngineState, worker: WorkerInfo) -> set[Lane]:
    """The lanes that it pulls from, and those that its handlers go to by default."""
    overrides = state.router.rules.tier_overrides
    usual = {
        (
            spec.options.queue or DEFAULT_QUEUE,
            overrides.get(spec.name) or spec.options.tier or DEFAULT_TIER,
        )
        for spec in worker.announcement.handlers
    }
    return {lane for lane in usual if worker.serves(lane)} | set(state.fleet.lanes_of(worker))


def workers(state: EngineState) -> list[views.Worker]:
    items = []
    for worker in reversed(state.fleet.workers.values()):
        announced, lanes = worker.announcement, _lanes(state, worker)
        view = views.Worker(
            worker.id,
            announced.host,
            announced.pid,
            announced.slots,
            state.leases.counts.workers[worker.id],
            worker.accepting,
            announced.queues or sorted({queue for queue, _ in lanes}),
            announced.tiers or sorted({tier for _, tier in lanes}),
            sorted(worker.handlers),
            views.to_datetime(worker.started_at),
        )
        items.append(view)
    return items


def handlers(state: EngineState) -> list[views.HandlerInfo]:
    workers = state.fleet.workers.values()
    return [
        views.HandlerInfo(
            name,
            spec.description,
            spec.options,
            spec.schema,
            sum(name in worker.handlers for worker in workers),
            views.to_datetime(at),
        )
        for name, (spec, at) in sorted(state.handlers.items())
    ]


async def queues(
    state: EngineState, database: Database, also: str | None = None
) -> list[views.Queue]:
    limits = state.router.rules.queue_limits
    served = {
        worker: {q for q, _ in _lanes(state, worker)} for worker in state.fleet.workers.values()
    }
    names = set(limits).union(state.paused, *served.values(), [also] if also else [])
    counts: dict[str, dict[Status, int]] = {name: dict.fromkeys(STATUSES, 0) for name in names}
    for status, name, count in await database.read(listing.counts):
        counts.setdefault(name, dict.fromkeys(STATUSES, 0))[status] = count
    since, now = await database.read(listing.queued_since), state.clock()

    def view(name: str) -> views.Queue:
        return views.Queue(
            name,
            name in state.paused,
            counts[name]["queued"],
            max(0.0, round(now - since[name], 3)) if name in since else None,
            counts[name],
            _slots(
                state, lambda m: name in (m.announcement.queues or ()) or name in served.get(m, ())
            ),
            _shown(limits.get(name)),
        )

    return [view(name) for name in sorted(counts)]


def tiers(state: EngineState) -> list[views.Tier]:
    def view(name: str) -> views.Tier:
        return views.Tier(
            name,
            state.leases.counts.under(lambda lane: lane[1] == name),
            _slots(state, lambda worker: name in (worker.announcement.tiers or [name])),
            _shown(state.router.rules.rate_limits.get(name)),
        )

    return [view(name) for name in state.router.rules.tiers]


def limits_in_use(state: EngineState) -> list[LimitUse]:
    limiters = sorted(state.limits.all_limiters(), key=lambda limiter: limiter.kind)
    return [use for limiter in limiters for use in _uses(state, limiter)]


def _uses(state: EngineState, limiter: Limiter) -> Iterator[LimitUse]:
    owner, limit, now = (limiter.kind, limiter.name), limiter.limit, state.clock()
    if (most := limit.max_concurrent) is not None:
        running = state.leases.counts.under(limiter.covers)
        yield LimitUse(*owner, "max_concurrent", most, most, most - running)
    if limiter.starts and limit.per_minute:
        room = round(limiter.starts.level_at(now), 3)
        yield LimitUse(*owner, "per_minute", limit.per_minute, limiter.starts.capacity, room)
    if limiter.tokens:
        size, room = limiter.tokens.capacity, round(limiter.tokens.level_at(now), 3)
        yield LimitUse(*owner, "tokens_per_minute", size, size, room)
