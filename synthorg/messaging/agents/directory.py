"""Who hosts which agent, according to their heartbeats. The clock is passed in."""

from collections.abc import Iterator
from dataclasses import dataclass

from synthorg.messaging.agents.wire import MISSED_HEARTBEATS, AgentState, HostHeartbeat


@dataclass(frozen=True)
class AgentLocation:
    """An agent, and the process that hosts it."""

    host: HostHeartbeat
    state: AgentState
    last_seen: float


class AgentDirectory:
    def __init__(self) -> None:
        self._hosts: dict[str, tuple[HostHeartbeat, float]] = {}

    def record(self, heartbeat: HostHeartbeat, now: float) -> None:
        self._hosts = {
            host_id: (host, last_seen)
            for host_id, (host, last_seen) in self._hosts.items()
            if _is_live(host, last_seen, now)
        }
        if heartbeat.agents:
            self._hosts[heartbeat.host_id] = (heartbeat, now)
        else:
            self.forget(heartbeat.host_id)

    def forget(self, host_id: str) -> None:
        self._hosts.pop(host_id, None)

    def locations(self, now: float, name: str | None = None) -> list[AgentLocation]:
        """Return the live ones, by name and then the longest-serving first."""
        found = (location for location in self._live(now) if name in (None, location.state.name))
        return sorted(
            found,
            key=lambda location: (location.state.name, location.state.since, location.host.host_id),
        )

    def serving(self, now: float, name: str) -> AgentLocation | None:
        """Return the location that gets an exclusive agent's questions."""
        return next(
            (
                location
                for location in self.locations(now, name)
                if location.state.status != "failed"
            ),
            None,
        )

    def _live(self, now: float) -> Iterator[AgentLocation]:
        for host, last_seen in self._hosts.values():
            if _is_live(host, last_seen, now):
                yield from (AgentLocation(host, state, last_seen) for state in host.agents)


def _is_live(host: HostHeartbeat, last_seen: float, now: float) -> bool:
    return now - last_seen <= MISSED_HEARTBEATS * host.interval
