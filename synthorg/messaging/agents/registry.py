"""The server's list of agents. It is kept in memory, since heartbeats rebuild it."""

import asyncio
import contextlib
import itertools
import time
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from typing import Any, Literal

from msgspec import Struct

from synthorg.errors import Unavailable, did_you_mean
from synthorg.messaging.agents import wire
from synthorg.messaging.agents.directory import Roster, Seat
from synthorg.messaging.errors import AgentNotFound, NoReply, NoResponders
from synthorg.messaging.transport.base import Transport
from synthorg.messaging.transport.message import TransportMessage
from synthorg.runtime.wakeup import Wakeup, cancel_and_wait

_RESTART_SECONDS = 6.0


class AgentInstance(Struct):
    """An agent in one worker process. A `standby` passes its questions to the one that serves."""

    worker_id: str
    host: str
    pid: int
    status: Literal["starting", "running", "standby", "failed"]
    restarts: int
    answered: int
    error: str | None
    started_at: datetime
    last_seen_at: datetime


class Agent(Struct):
    """An agent, which is `running` if any of its instances is."""

    name: str
    status: wire.Status
    description: str | None
    capabilities: list[str]
    capability_metadata: dict[str, dict[str, Any]]
    metadata: dict[str, Any]
    exclusive: bool
    instances: list[AgentInstance]


class Registry:
    """Listens to the hosts, on a transport that has been started but need not be connected."""

    def __init__(self, transport: Transport, interval: float) -> None:
        self.transport = transport
        self._interval = max(interval, 0.01)
        self._roster = Roster()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with await self.transport.subscribe(wire.ANNOUNCEMENTS, self._on_announcement):
            caller = asyncio.create_task(self._call_roll_on_every_connect(), name="agent roll call")
            try:
                yield
            finally:
                await cancel_and_wait(caller)

    async def _call_roll_on_every_connect(self) -> None:
        connected = Wakeup()
        self.transport._on_connect(connected.set)
        while True:
            await self._call_roll()
            await connected.wait()

    async def _call_roll(self) -> None:
        with contextlib.suppress(Unavailable):
            await self.transport.publish(wire.ROLL_CALL, wire.RollCall(self._interval))

    async def _on_announcement(self, message: TransportMessage) -> None:
        if (host := wire.read(message, wire.Announcement)) is None:
            return
        self._roster.hear(host, time.monotonic())
        # As with leases, the server's heartbeat interval holds for workers that set none.
        if host.agents and host.interval > self._interval:
            await self._call_roll()

    def agents(self, capability: str | None = None) -> list[Agent]:
        """Return the live agents, by name."""
        seats = self._roster.seats(time.monotonic())
        grouped = itertools.groupby(seats, key=lambda seat: seat.state.name)
        found = [_present(list(group)) for _, group in grouped]
        return [each for each in found if capability is None or capability in each.capabilities]

    def missing(self, name: str) -> AgentNotFound:
        """Say why nobody answers to this name."""
        known = {agent.name: agent for agent in self.agents()}
        if name in known and known[name].status == "failed":
            cause = known[name].instances[0].error
            return AgentNotFound(
                f"the agent {name!r} crashed too often, last with {cause}; "
                f"start it again with `synthorg agent restart {name}`"
            )
        hint = did_you_mean(name, known.keys() - {name})
        return AgentNotFound(f"no agent {name!r:.120} is running{hint}")

    async def restart(self, name: str) -> Agent:
        """Restart every instance, and return the agent as it then stands."""
        seats = self._roster.seats(time.monotonic(), name)
        silent = [who for who in await asyncio.gather(*map(self._restart, seats)) if who]
        if silent:
            raise NoReply(f"no word on restarting {name!r} from the workers {', '.join(silent)}")
        if not (seats := self._roster.seats(time.monotonic(), name)):
            raise self.missing(name)
        return _present(seats)

    async def _restart(self, seat: Seat) -> str | None:
        """Return the worker's id if it is there and does not confirm."""
        address = wire.to_restart(seat.host.host_id, seat.state.name)
        try:
            await self._on_announcement(
                await self.transport.request(address, None, _RESTART_SECONDS)
            )
        except NoResponders:
            self._roster.forget(seat.host.host_id)
        except NoReply:
            return seat.host.worker_id
        return None


def _present(seats: list[Seat]) -> Agent:
    serving = next((seat for seat in seats if seat.state.status != "failed"), seats[0])
    first, offset = serving.state, time.time() - time.monotonic()
    instances = [
        AgentInstance(
            seat.host.worker_id,
            seat.host.host,
            seat.host.pid,
            "standby"
            if first.exclusive and seat is not serving and seat.state.status == "running"
            else seat.state.status,
            seat.state.restarts,
            seat.state.answered,
            seat.state.error,
            datetime.fromtimestamp(seat.state.since, UTC),
            datetime.fromtimestamp(seat.heard_at + offset, UTC),
        )
        for seat in seats
    ]
    # In the middle of a deploy, instances can differ.
    able = {name: about for seat in seats for name, about in seat.state.capabilities.items()}
    running = any(each.status == "running" for each in instances)
    return Agent(
        first.name,
        "running" if running else first.status,
        first.description,
        list(able),
        able,
        first.metadata,
        first.exclusive,
        instances,
    )
