"""The fleet as an operator sees it: queues, tiers, limits, workers and handlers."""

from collections.abc import Callable, Iterator
from typing import Any, Literal

from msgspec import Struct

from synthorg.config.routing import Limit
from synthorg.dispatch.fleet import Member
from synthorg.dispatch.limits import Gate
from synthorg.engine.state import Memory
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


def _slots(memory: Memory, serves: Callable[[Member], bool]) -> int:
    members = memory.fleet.members.values()
    return sum(each.announcement.slots for each in members if each.accepting and serves(each))


def _lanes(memory: Memory, member: Member) -> set[Lane]:
    """The lanes that it pulls from, and those that its handlers go to by default."""
    overrides = memory.router.rules.tier_overrides
    usual = {
        (
            spec.options.queue or DEFAULT_QUEUE,
            overrides.get(spec.name) or spec.options.tier or DEFAULT_TIER,
        )
        for spec in member.announcement.handlers
    }
    return {lane for lane in usual if member.serves(lane)} | set(memory.fleet.lanes_of(member))


def workers(memory: Memory) -> list[views.Worker]:
    items = []
    for member in reversed(memory.fleet.members.values()):
        said, lanes = member.announcement, _lanes(memory, member)
        worker = views.Worker(
            member.id,
            said.host,
            said.pid,
            said.slots,
            memory.leases.counts.workers[member.id],
            member.accepting,
            said.queues or sorted({queue for queue, _ in lanes}),
            said.tiers or sorted({tier for _, tier in lanes}),
            sorted(member.handlers),
            views.moment(member.started_at),
        )
        items.append(worker)
    return items


def handlers(memory: Memory) -> list[views.Handler]:
    members = memory.fleet.members.values()
    return [
        views.Handler(
            name,
            spec.description,
            spec.options,
            spec.schema,
            sum(name in member.handlers for member in members),
            views.moment(at),
        )
        for name, (spec, at) in sorted(memory.handlers.items())
    ]


async def queues(memory: Memory, database: Database, also: str | None = None) -> list[views.Queue]:
    limits = memory.router.rules.queue_limits
    served = {
        member: {q for q, _ in _lanes(memory, member)} for member in memory.fleet.members.values()
    }
    names = set(limits).union(memory.paused, *served.values(), [also] if also else [])
    counts: dict[str, dict[Status, int]] = {name: dict.fromkeys(STATUSES, 0) for name in names}
    for status, name, count in await database.read(listing.counts):
        counts.setdefault(name, dict.fromkeys(STATUSES, 0))[status] = count
    since, now = await database.read(listing.queued_since), memory.clock()

    def view(name: str) -> views.Queue:
        return views.Queue(
            name,
            name in memory.paused,
            counts[name]["queued"],
            max(0.0, round(now - since[name], 3)) if name in since else None,
            counts[name],
            _slots(
                memory, lambda m: name in (m.announcement.queues or ()) or name in served.get(m, ())
            ),
            _shown(limits.get(name)),
        )

    return [view(name) for name in sorted(counts)]


def tiers(memory: Memory) -> list[views.Tier]:
    def view(name: str) -> views.Tier:
        return views.Tier(
            name,
            memory.leases.counts.under(lambda lane: lane[1] == name),
            _slots(memory, lambda member: name in (member.announcement.tiers or [name])),
            _shown(memory.router.rules.rate_limits.get(name)),
        )

    return [view(name) for name in memory.router.rules.tiers]


def limits_in_use(memory: Memory) -> list[LimitUse]:
    gates = sorted(memory.limits.all_gates(), key=lambda gate: gate.kind)
    return [use for gate in gates for use in _uses(memory, gate)]


def _uses(memory: Memory, gate: Gate) -> Iterator[LimitUse]:
    owner, limit, now = (gate.kind, gate.name), gate.limit, memory.clock()
    if (most := limit.max_concurrent) is not None:
        running = memory.leases.counts.under(gate.covers)
        yield LimitUse(*owner, "max_concurrent", most, most, most - running)
    if gate.starts and limit.per_minute:
        room = round(gate.starts.level_at(now), 3)
        yield LimitUse(*owner, "per_minute", limit.per_minute, gate.starts.capacity, room)
    if gate.tokens:
        size, room = gate.tokens.capacity, round(gate.tokens.level_at(now), 3)
        yield LimitUse(*owner, "tokens_per_minute", size, size, room)
