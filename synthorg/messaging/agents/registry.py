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
from synthorg.messaging.agents.directory import AgentDirectory, AgentLocation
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
        self._directory = AgentDirectory()

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with await self.transport.subscribe(wire.HEARTBEATS, self._on_heartbeat):
            requester = asyncio.create_task(
                self._request_heartbeats_on_connect(), name="agent heartbeat requests"
            )
            try:
                yield
            finally:
                await cancel_and_wait(requester)

    async def _request_heartbeats_on_connect(self) -> None:
        connected = Wakeup()
        self.transport._on_connect(connected.set)
        while True:
            await self._request_heartbeats()
            await connected.wait()

    async def _request_heartbeats(self) -> None:
        with contextlib.suppress(Unavailable):
            await self.transport.publish(
                wire.HEARTBEAT_REQUESTS, wire.HeartbeatRequest(self._interval)
            )

    async def _on_heartbeat(self, message: TransportMessage) -> None:
        if (host := wire.read(message, wire.HostHeartbeat)) is None:
            return
        self._directory.record(host, time.monotonic())
        # As with leases, the server's heartbeat interval holds for workers that set none.
        if host.agents and host.interval > self._interval:
            await self._request_heartbeats()

    def agents(self, capability: str | None = None) -> list[Agent]:
        """Return the live agents, by name."""
        locations = self._directory.locations(time.monotonic())
        grouped = itertools.groupby(locations, key=lambda location: location.state.name)
        found = [_to_view(list(group)) for _, group in grouped]
        return [each for each in found if capability is None or capability in each.capabilities]

    def not_found_error(self, name: str) -> AgentNotFound:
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
        """Restart every instance, and return the agent with its new status."""
        locations = self._directory.locations(time.monotonic(), name)
        unconfirmed = [
            worker_id
            for worker_id in await asyncio.gather(*map(self._restart, locations))
            if worker_id
        ]
        if unconfirmed:
            raise NoReply(
                f"no word on restarting {name!r} from the workers {', '.join(unconfirmed)}"
            )
        if not (locations := self._directory.locations(time.monotonic(), name)):
            raise self.not_found_error(name)
        return _to_view(locations)

    async def _restart(self, location: AgentLocation) -> str | None:
        """Return the worker's id if it is there and does not confirm."""
        address = wire.to_restart(location.host.host_id, location.state.name)
        try:
            await self._on_heartbeat(await self.transport.request(address, None, _RESTART_SECONDS))
        except NoResponders:
            self._directory.forget(location.host.host_id)
        except NoReply:
            return location.host.worker_id
        return None


def _to_view(locations: list[AgentLocation]) -> Agent:
    serving = next(
        (location for location in locations if location.state.status != "failed"), locations[0]
    )
    first, offset = serving.state, time.time() - time.monotonic()
    instances = [
        AgentInstance(
            location.host.worker_id,
            location.host.host,
            location.host.pid,
            "standby"
            if first.exclusive and location is not serving and location.state.status == "running"
            else location.state.status,
            location.state.restarts,
            location.state.answered,
            location.state.error,
            datetime.fromtimestamp(location.state.since, UTC),
            datetime.fromtimestamp(location.last_seen + offset, UTC),
        )
        for location in locations
    ]
    # In the middle of a deploy, instances can differ.
    capability_metadata = {
        name: metadata
        for location in locations
        for name, metadata in location.state.capabilities.items()
    }
    running = any(each.status == "running" for each in instances)
    return Agent(
        first.name,
        "running" if running else first.status,
        first.description,
        list(capability_metadata),
        capability_metadata,
        first.metadata,
        first.exclusive,
        instances,
    )
