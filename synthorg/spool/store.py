"""The spool's events: one ordered backlog and one set of dead letters for each destination."""

import json
import time
import zlib
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from synthorg.logs import get_logger
from synthorg.spool.errors import SpoolFull
from synthorg.spool.file import SpoolFile

log = get_logger("synthorg.messaging.spool.store")

MAX_REFUSALS = 3
_MAX_DELAY_SECONDS = 0.5
_COLUMNS = (
    "id, label, CAST(body AS BLOB), destination, position, checksum, created_at, refusals, error"
)
_FILTER = (
    "dead = :dead AND (:destination IS NULL OR destination = :destination)"
    " AND (:ids IS NULL OR id IN (SELECT value FROM json_each(:ids)))"
)


@dataclass(frozen=True)
class SpoolEvent:
    """Something to send. `label` is for people: a subject, or the name of a task."""

    id: str
    label: str
    body: bytes


@dataclass(frozen=True)
class StoredEvent(SpoolEvent):
    """An event in the spool. `error` is the reason of its last refusal."""

    destination: str
    position: int
    checksum: int
    created_at: float
    refusals: int
    error: str | None

    @property
    def intact(self) -> bool:
        return zlib.crc32(self.body) == self.checksum


@dataclass(frozen=True)
class Rejection:
    """The destination refused the event. A `final` refusal is not tried again."""

    reason: str
    final: bool = False


@dataclass(frozen=True)
class Counts:
    """A destination's totals. `dropped` counts what `drop_oldest` has ever removed."""

    destination: str
    waiting: int
    dead: int
    dropped: int


class Spool:
    """A spool file, which threads and processes may share. It is made on first use.

    Every method blocks on the disk, and raises `SpoolError` if the file cannot be used.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        max_events: int = 10_000,
        on_full: Literal["raise", "drop_oldest"] = "raise",
    ) -> None:
        # Resolved, so that neither a later chdir nor a symlink gives one file two drainers.
        self.path = Path(path).expanduser().resolve()
        self._file = SpoolFile(self.path)
        self._max_events = max_events
        self._on_full = on_full

    def append(self, destination: str, events: Sequence[SpoolEvent]) -> float:
        """Store all of the events or none, with fsync. One whose id is here already is left out.

        Returns the seconds for which the producer should now pause.
        """
        now = time.time()
        with self._file.transaction(write=True) as sql:
            sql.execute("INSERT OR IGNORE INTO destinations (name) VALUES (?)", [destination])
            added = sql.executemany(
                "INSERT OR IGNORE INTO events (destination, id, label, body, checksum, created_at)"
                " VALUES (?, ?, ?, ?, ?, ?)",
                [(destination, e.id, e.label, e.body, zlib.crc32(e.body), now) for e in events],
            ).rowcount
            waiting, dropped = sql.execute(
                "SELECT waiting, dropped FROM destinations WHERE name = ?", [destination]
            ).fetchone()
            excess = max(0, waiting - self._max_events) if added else 0
            if excess and self._on_full == "raise":
                raise SpoolFull(
                    f"the spool {self.path} holds {waiting - added:,} events for {destination}, "
                    f"and {added:,} more would pass its cap of {self._max_events:,}; restore the "
                    "connection, or raise communication.spool.max_events"
                )
            if excess:
                sql.execute(
                    "DELETE FROM events WHERE position IN (SELECT position FROM events"
                    " WHERE destination = ? AND dead = 0 ORDER BY position LIMIT ?)",
                    [destination, excess],
                )
                sql.execute(
                    "UPDATE destinations SET dropped = dropped + ? WHERE name = ?",
                    [excess, destination],
                )
        if excess:
            log.warning(
                "the spool is full, and its oldest events were dropped",
                destination=destination,
                dropped=dropped + excess,
            )
        return _MAX_DELAY_SECONDS * min(1.0, max(0.0, 2 * float(waiting) / self._max_events - 1))

    def waiting(self, destination: str) -> int:
        """Count the backlog. While there is one, new events must join it to keep their order."""
        return sum(each.waiting for each in self.counts() if each.destination == destination)

    def counts(self) -> list[Counts]:
        with self._file.transaction(write=False) as sql:
            rows = sql.execute("SELECT name, waiting, dead, dropped FROM destinations ORDER BY 1")
            return [Counts(*row) for row in rows]

    def events(
        self, destination: str | None = None, *, dead: bool = False, limit: int = 100
    ) -> list[StoredEvent]:
        """Return the backlog, or the dead letters, oldest first."""
        where = "1" if destination is None else "destination = :destination"
        with self._file.transaction(write=False) as sql:
            rows = sql.execute(
                f"SELECT {_COLUMNS} FROM events WHERE {where} AND dead = :dead"
                " ORDER BY position LIMIT :limit",
                {"destination": destination, "dead": dead, "limit": limit},
            )
            return [StoredEvent(*row) for row in rows]

    def find(self, destination: str, event_id: str) -> tuple[StoredEvent, bool] | None:
        """Return an event and whether it is dead, or None once it has left the spool."""
        with self._file.transaction(write=False) as sql:
            row = sql.execute(
                f"SELECT dead, {_COLUMNS} FROM events WHERE id = ? AND destination = ?",
                [event_id, destination],
            ).fetchone()
        return None if row is None else (StoredEvent(*row[1:]), bool(row[0]))

    def record_results(self, confirmed: Sequence[int], refused: Mapping[int, Rejection]) -> None:
        """Delete the confirmed events and count the refusals. Both are given by position."""
        with self._file.transaction(write=True) as sql:
            sql.execute(
                "DELETE FROM events WHERE position IN (SELECT value FROM json_each(?))",
                [json.dumps(list(confirmed))],
            )
            sql.executemany(
                "UPDATE events SET refusals = refusals + 1, error = ?,"
                f" dead = ? OR refusals + 1 >= {MAX_REFUSALS} WHERE position = ?",
                [
                    (rejection.reason[:2000], rejection.final, position)
                    for position, rejection in refused.items()
                ],
            )

    def replay(self, ids: Sequence[str] | None = None, destination: str | None = None) -> list[str]:
        """Put dead letters at the end of their backlogs, and return their ids. None means all."""
        with self._file.transaction(write=True) as sql:
            parameters = _filter_parameters(ids, destination, dead=True)
            rows = sql.execute(
                f"SELECT position, id FROM events WHERE {_FILTER} ORDER BY position", parameters
            ).fetchall()
            for position, _ in rows:
                sql.execute("UPDATE sqlite_sequence SET seq = seq + 1 WHERE name = 'events'")
                sql.execute(
                    "UPDATE events SET dead = 0, refusals = 0, error = NULL, position ="
                    " (SELECT seq FROM sqlite_sequence WHERE name = 'events') WHERE position = ?",
                    [position],
                )
            return [event_id for _, event_id in rows]

    def purge(
        self, ids: Sequence[str] | None = None, destination: str | None = None, *, dead: bool = True
    ) -> list[str]:
        """Delete dead letters, or waiting events, and return their ids. None means all."""
        with self._file.transaction(write=True) as sql:
            parameters = _filter_parameters(ids, destination, dead=dead)
            deleted = [
                row[0] for row in sql.execute(f"SELECT id FROM events WHERE {_FILTER}", parameters)
            ]
            sql.execute(f"DELETE FROM events WHERE {_FILTER}", parameters)
            return deleted

    def drain_lock(self, destination: str) -> AbstractContextManager[bool]:
        """Try to become the destination's one drainer, among all threads and processes."""
        return self._file.drain_lock(destination)

    def close(self) -> None:
        """Close the file. Using the spool again reopens it."""
        self._file.close()


def _filter_parameters(
    ids: Sequence[str] | None, destination: str | None, *, dead: bool
) -> dict[str, object]:
    return {
        "ids": None if ids is None else json.dumps(ids),
        "destination": destination,
        "dead": dead,
    }
