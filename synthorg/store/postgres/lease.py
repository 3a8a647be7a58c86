"""The writer's lease. It runs by the database's clock, and each new holder has a higher epoch."""

import contextlib
import os
import socket
from typing import NamedTuple

from psycopg import errors

from synthorg.store.postgres.session import CHANNEL, PostgresConnection, Session

_NOW = "date_part('epoch', clock_timestamp())"
#: The notification that the lease has changed hands. Those of commits are empty.
HANDOVER = "lease"


class Term(NamedTuple):
    """The lease as it stands. `address` is None once it has run out."""

    epoch: int
    holder: str
    address: str | None
    commits: int


class WriterLease:
    """Each statement commits by itself, so a server that freezes holds no lock on the lease."""

    def __init__(self, url: str, seconds: float) -> None:
        self.seconds = seconds
        self._session = Session(url, "lease")

    async def close(self) -> None:
        await self._session.close()

    async def own_host(self) -> str | None:
        """Return this host's address as the database sees it, unless that is over a file."""

        def work(sql: PostgresConnection) -> str | None:
            with socket.socket(fileno=os.dup(sql.raw.fileno())) as sock:
                return None if sock.family == socket.AF_UNIX else str(sock.getsockname()[0])

        return await self._session.run(work)

    async def claim(self, holder: str, address: str, epoch: int | None) -> Term:
        """Renew the term `epoch`, or else begin a new one if the lease is free."""

        def work(sql: PostgresConnection) -> Term:
            ends = f"ends_at = {_NOW} + ?"
            renewal = f"UPDATE writer_lease SET {ends} WHERE epoch = ? AND holder = ?"
            if epoch is None or not sql.execute(renewal, self.seconds, epoch, holder):
                # After a restart of the database, the holder gets time to come back. A holder
                # with our own name had our port, and so is dead.
                taken = sql.execute(
                    f"UPDATE writer_lease SET epoch = epoch + 1, holder = ?, address = ?, {ends}"
                    f" WHERE holder IN ('', ?) OR {_NOW} > GREATEST("
                    "ends_at, date_part('epoch', pg_postmaster_start_time()) + ?)",
                    *(holder, address, self.seconds, holder, self.seconds),
                )
                sql.execute(f"UNLISTEN {CHANNEL}" if taken else f"LISTEN {CHANNEL}")
                if taken:
                    sql.execute(f"NOTIFY {CHANNEL}, '{HANDOVER}'")
            (row,) = sql.rows(
                f"SELECT w.epoch, holder, CASE WHEN ends_at > {_NOW} THEN address END, commits"
                " FROM writer_lease w, counters"
            )
            return Term(*row)

        return await self._session.run(work)

    async def fence(self, epoch: int) -> bool:
        """Shut out every earlier writer. If one was in the way, end its session and say so."""

        def work(sql: PostgresConnection) -> bool:
            sql.execute("SET lock_timeout = '250ms'")
            try:
                sql.execute("UPDATE counters SET epoch = ? WHERE epoch < ?", epoch, epoch)
            except errors.LockNotAvailable:
                # Under another role it cannot be ended, and times out by itself.
                with contextlib.suppress(errors.InsufficientPrivilege):
                    sql.execute(
                        "SELECT pg_terminate_backend(a.pid) FROM pg_stat_activity a, counters c"
                        " WHERE a.backend_xid = c.xmax AND c.epoch < ?",
                        epoch,
                    )
                return False
            return True

        return await self._session.run(work)

    async def release(self, epoch: int) -> None:
        def work(sql: PostgresConnection) -> None:
            sql.execute("UPDATE writer_lease SET holder = '', ends_at = 0 WHERE epoch = ?", epoch)
            sql.execute(f"NOTIFY {CHANNEL}, '{HANDOVER}'")

        await self._session.run(work)

    async def notifications(self, seconds: float) -> set[str]:
        """Wait for notifications, and return those that have come."""
        return await self._session.run(
            lambda sql: {each.payload for each in sql.raw.notifies(timeout=seconds, stop_after=1)}
        )
