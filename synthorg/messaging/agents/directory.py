"""Who hosts which agent, as far as announcements say. The clock is passed in."""

from collections.abc import Iterator
from dataclasses import dataclass

from synthorg.messaging.agents.wire import MISSED_HEARTBEATS, AgentState, Announcement


@dataclass(frozen=True)
class Seat:
    """An agent, and the process that hosts it."""

    host: Announcement
    state: AgentState
    heard_at: float


class Roster:
    def __init__(self) -> None:
        self._hosts: dict[str, tuple[Announcement, float]] = {}

    def hear(self, announcement: Announcement, now: float) -> None:
        self._hosts = {
            host_id: (host, heard_at)
            for host_id, (host, heard_at) in self._hosts.items()
            if _is_live(host, heard_at, now)
        }
        if announcement.agents:
            self._hosts[announcement.host_id] = (announcement, now)
        else:
            self.forget(announcement.host_id)

    def forget(self, host_id: str) -> None:
        self._hosts.pop(host_id, None)

    def seats(self, now: float, name: str | None = None) -> list[Seat]:
        """Return the live ones, by name and then the longest-serving first."""
        found = (seat for seat in self._live(now) if name in (None, seat.state.name))
        return sorted(
            found, key=lambda seat: (seat.state.name, seat.state.since, seat.host.host_id)
        )

    def serving(self, now: float, name: str) -> Seat | None:
        """Return the seat that gets an exclusive agent's questions."""
        return next((seat for seat in self.seats(now, name) if seat.state.status != "failed"), None)

    def _live(self, now: float) -> Iterator[Seat]:
        for host, heard_at in self._hosts.values():
            if _is_live(host, heard_at, now):
                yield from (Seat(host, state, heard_at) for state in host.agents)


def _is_live(host: Announcement, heard_at: float, now: float) -> bool:
    return now - heard_at <= MISSED_HEARTBEATS * host.interval
