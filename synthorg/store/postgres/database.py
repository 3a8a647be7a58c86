"""The store on PostgreSQL. Its operations are those of SQLite, run on threads."""

import asyncio
import contextlib
from collections.abc import Iterator

import psycopg
from psycopg.conninfo import conninfo_to_dict

from synthorg.errors import ConfigError, StartupError, Unavailable
from synthorg.store import migrations
from synthorg.store.database import Operation, P, Row, T
from synthorg.store.postgres.session import (
    CHANNEL,
    SCHEMA,
    PostgresConnection,
    Session,
    cause_of,
    connect,
)

_READERS = 3
_MIGRATION_LOCK = int.from_bytes(b"synthorg", "big")


class PostgresDatabase:
    """`epoch` is the writer's lease under which it writes. Under any other, it commits nothing."""

    def __init__(self, url: str, epoch: int = 0) -> None:
        try:
            parts = conninfo_to_dict(url)
        except psycopg.Error:
            # The driver's own message quotes the URL, and so the password.
            raise ConfigError(
                "database_url: expected postgresql://USER:PASSWORD@HOST:PORT/DATABASE"
            ) from None
        self.url = url
        self.epoch = epoch
        self.label = f"{parts.get('dbname', '')!r} on {parts.get('host', 'this host')}"
        self._writer = Session(url, "write")
        self._readers = [Session(url, "read") for _ in range(_READERS)]
        self._scanner = Session(url, "scan")
        self._in_transaction = False

    async def open(self) -> None:
        try:
            await asyncio.to_thread(self._migrate)
        except psycopg.Error as error:
            message = f"cannot open the database {self.label}: {cause_of(error)}"
            raise StartupError(message) from None

    async def close(self) -> None:
        sessions = (self._writer, self._scanner, *self._readers)
        await asyncio.gather(*(session.close() for session in sessions))

    async def begin(self) -> None:
        epoch = await self._writer.run(_begin)
        self._in_transaction = True
        if epoch != self.epoch:
            await self.rollback()
            raise Unavailable("another server has become the writer", code="not_writer")

    async def on_writer(self, operation: Operation[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._writer.run(
            lambda sql: operation(sql, *args, **kwargs), standalone=not self._in_transaction
        )

    async def commit(self) -> None:
        self._in_transaction = False
        await self._writer.run(_commit, standalone=False)

    async def rollback(self) -> None:
        self._in_transaction = False
        await self._writer.run(lambda sql: sql.raw.rollback(), standalone=False)

    async def read(self, operation: Operation[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        def work(sql: PostgresConnection) -> T:
            with _snapshot(sql):
                return operation(sql, *args, **kwargs)

        return await min(self._readers, key=lambda session: session.load).run(work)

    async def scan(self, operation: Operation[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._scanner.run(lambda sql: operation(sql, *args, **kwargs))

    def _migrate(self) -> None:
        with contextlib.closing(connect(self.url)) as raw:
            if (encoding := raw.info.parameter_status("server_encoding")) != "UTF8":
                raise StartupError(
                    f"the database {self.label} has the encoding {encoding}, which cannot hold "
                    "all text; create one with ENCODING 'UTF8'"
                )
            raw.execute(f"SET search_path = {SCHEMA}")
            if not migrations.is_behind(_revision(raw), f"the database {self.label}"):
                return
            # Servers that start together take turns, and the later ones find nothing to do.
            raw.execute("SELECT pg_advisory_lock(%s)", [_MIGRATION_LOCK])
            if not raw.execute("SELECT 1 FROM pg_namespace WHERE nspname = %s", [SCHEMA]).rowcount:
                raw.execute(f"CREATE SCHEMA {SCHEMA}")
            if migrations.is_behind(_revision(raw), f"the database {self.label}"):
                raw.autocommit = False
                migrations.upgrade_on("postgresql+psycopg://", raw)


def _revision(raw: psycopg.Connection[Row]) -> str | None:
    try:
        found = raw.execute("SELECT version_num FROM alembic_version").fetchone()
    except psycopg.errors.UndefinedTable:
        return None
    return None if found is None else str(found[0])


def _begin(sql: PostgresConnection) -> int:
    # The row stays locked to the end of the transaction, so the epoch cannot change under it.
    cursor = sql.raw.execute("BEGIN; SELECT epoch FROM counters FOR UPDATE", prepare=False)
    cursor.nextset()
    return int(cursor.fetchall()[0][0])


def _commit(sql: PostgresConnection) -> None:
    # PostgreSQL answers the COMMIT of a failed transaction by rolling back, without an error.
    if sql.raw.info.transaction_status != psycopg.pq.TransactionStatus.INTRANS:
        raise psycopg.OperationalError("the transaction was aborted")
    sql.raw.execute(f"NOTIFY {CHANNEL}; COMMIT", prepare=False)


@contextlib.contextmanager
def _snapshot(sql: PostgresConnection) -> Iterator[None]:
    sql.raw.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY", prepare=False)
    try:
        yield
    finally:
        # Not a rollback, at which the driver forgets its prepared statements.
        sql.raw.commit()
