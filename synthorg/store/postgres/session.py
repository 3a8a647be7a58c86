"""One connection to PostgreSQL, with the thread that it runs on."""

import asyncio
import contextlib
import functools
import itertools
import os
import re
import socket
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, cast

import psycopg
from psycopg import errors
from psycopg.conninfo import conninfo_to_dict

from synthorg.errors import Unavailable
from synthorg.store.database import NOTHING_SHARED, Row, Shared, T, Values, up_to_a_page
from synthorg.store.postgres.literals import TextLoader, array, bind

#: The tables have a schema of their own, so that they can share a database with an application's.
SCHEMA = "synthorg"
#: Followers listen here for commits, and for the lease changing hands.
CHANNEL = "synthorg"

# Without these, a server that vanishes is noticed after a quarter of an hour. The URL's own win.
_CONNECTION_DEFAULTS = {
    "application_name": "synthorg",
    "connect_timeout": "5",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "keepalives_count": "3",
    "tcp_user_timeout": "10000",
}
# Every statement is written for an index, and the planner is left no other way.
_SETTINGS = (
    f"SET search_path = {SCHEMA}; SET jit = off; SET enable_seqscan = off;"
    " SET enable_bitmapscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off;"
    " SET enable_material = off; SET default_statistics_target = 10; SET extra_float_digits = 3;"
    " SET default_transaction_isolation = 'read committed';"
    " SET idle_in_transaction_session_timeout = '30s';"
    " SELECT set_config('synchronous_commit', 'on', false)"
    " WHERE current_setting('synchronous_commit') = 'off'"
)
_TRANSIENT = (psycopg.OperationalError, psycopg.InterfaceError, psycopg.InternalError)
_UNNOTICED_GROWTH = 100


def connect(url: str) -> psycopg.Connection[Row]:
    options: dict[str, Any] = {**_CONNECTION_DEFAULTS, **conninfo_to_dict(url)}
    options["client_encoding"] = "utf8"
    return psycopg.connect(autocommit=True, **options)


def cause_of(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


@functools.lru_cache(maxsize=512)
def translate(statement: str) -> bytes:
    number = itertools.count(1)
    text = statement.replace("IN ??", "= ANY(?)")
    return re.sub(r"\?", lambda _: f"${next(number)}", text).encode()


class PostgresConnection:
    def __init__(self, raw: psycopg.Connection[Row]) -> None:
        self.raw = raw
        raw.execute(_SETTINGS)
        raw.adapters.register_loader("text", TextLoader)
        self._cursor = psycopg.RawCursor(raw)
        self._types: dict[str, dict[str, str]] = {}
        self._unanalysed: Counter[str] = Counter()

    def rows(self, statement: str, *values: object) -> Iterator[Row]:
        return iter(self._cursor.execute(translate(statement), bind(values)).fetchall())

    def rows_each(self, statement: str, each: Sequence[Values]) -> list[list[Row]]:
        if len(each) < 2:
            return [list(self.rows(statement, *values)) for values in each]
        self._cursor.executemany(translate(statement), map(bind, each), returning=True)
        found = [self._cursor.fetchall()]
        while self._cursor.nextset():
            found.append(self._cursor.fetchall())
        return found

    def page(self, statement: str, *values: object) -> list[Row]:
        # A page that is cut short cancels its query. The savepoint keeps the transaction usable.
        with self.raw.transaction():
            stream = psycopg.RawCursor(self.raw).stream(translate(statement), bind(values))
            found = list(up_to_a_page(stream))
            cast(Generator[Row, None, None], stream).close()
            if self.raw.info.transaction_status == psycopg.pq.TransactionStatus.INERROR:
                raise psycopg.Rollback
        return found

    def column(self, statement: str, *values: object) -> list[Any]:
        return [found for (found,) in self.rows(statement, *values)]

    def execute(self, statement: str, *values: object) -> int:
        return self._cursor.execute(translate(statement), bind(values)).rowcount

    def insert(
        self,
        table: str,
        columns: Sequence[str],
        rows: Sequence[Values],
        conflict: str = "",
        shared: Shared = NOTHING_SHARED,
    ) -> None:
        if rows:
            source, arrays = self._unnest(table, columns, rows)
            names = ", ".join((*shared, *columns))
            first = "".join(f"?::{self._types[table][name]}, " for name in shared)
            statement = f"INSERT INTO {table} ({names}) SELECT {first}* FROM {source} {conflict}"
            self._cursor.execute(translate(statement), [*bind([*shared.values()]), *arrays])
            if not conflict:
                self._follow_growth(table, len(rows))

    def update(
        self,
        table: str,
        columns: Sequence[str],
        key: Sequence[str],
        rows: Sequence[Values],
        shared: Shared = NOTHING_SHARED,
    ) -> None:
        if rows:
            source, arrays = self._unnest(table, (*columns, *key), rows)
            new = [f"{name} = ?::{self._types[table][name]}" for name in shared]
            new += [f"{name} = u.{name}" for name in columns]
            match = " AND ".join(f"t.{name} = u.{name}" for name in key)
            statement = f"UPDATE {table} t SET {', '.join(new)} FROM {source} WHERE {match}"
            self._cursor.execute(translate(statement), [*bind([*shared.values()]), *arrays])

    def _follow_growth(self, table: str, added: int) -> None:
        """Take new statistics whenever a table has doubled.

        A queue's tables can grow from nothing to a million rows before autovacuum looks again,
        and plans made for an empty table read all of it for each row that they want.
        """
        before = self._unanalysed[table]
        self._unanalysed[table] = grown = before + added
        if grown // _UNNOTICED_GROWTH > before // _UNNOTICED_GROWTH:
            ((known,),) = self.rows("SELECT reltuples FROM pg_class WHERE oid = ?::regclass", table)
            if grown > known:
                self.raw.execute(f"ANALYZE (SKIP_LOCKED) {table}", prepare=False)
                del self._unanalysed[table]

    def _unnest(
        self, table: str, columns: Sequence[str], rows: Sequence[Values]
    ) -> tuple[str, list[str]]:
        """Turn the rows into one array for each column, so that one statement takes them all."""
        if table not in self._types:
            self._types[table] = dict(
                self.rows(
                    "SELECT attname::text, atttypid::regtype::text FROM pg_attribute"
                    " WHERE attrelid = ?::regclass",
                    table,
                )
            )
        types = [self._types[table][name] for name in columns]
        source = f"unnest({', '.join(f'?::{each}[]' for each in types)}) u({', '.join(columns)})"
        by_column = zip(zip(*rows, strict=True), types, strict=True)
        return source, [array(values, binary=kind == "bytea") for values, kind in by_column]


class Session:
    """Connects when it is first needed, and again after the connection was lost."""

    def __init__(self, url: str, name: str) -> None:
        self._url = url
        self._thread = ThreadPoolExecutor(1, name)
        self._connection: PostgresConnection | None = None
        #: Calls that are waiting or running.
        self.load = 0
        #: The thread goes on with a call that has been cancelled.
        self._is_working = False
        self._is_closing = False

    async def run(self, work: Callable[[PostgresConnection], T], *, standalone: bool = True) -> T:
        """`standalone` work is no part of an earlier transaction, and so can be redone."""
        self.load += 1
        try:
            loop = asyncio.get_running_loop()
            return await loop.run_in_executor(self._thread, self._run, work, standalone)
        except _TRANSIENT as error:
            message = f"the database failed: {cause_of(error)}"
            raise Unavailable(message, code="store_unavailable") from error
        finally:
            self.load -= 1

    async def close(self) -> None:
        self._is_closing = True
        if (self.load or self._is_working) and self._connection is not None:
            # The thread may be waiting for a server that will never answer.
            with (
                contextlib.suppress(OSError, psycopg.Error),
                socket.socket(fileno=os.dup(self._connection.raw.fileno())) as sock,
            ):
                sock.shutdown(socket.SHUT_RDWR)
        await asyncio.get_running_loop().run_in_executor(self._thread, self._disconnect)
        self._is_closing = False

    def _run(self, work: Callable[[PostgresConnection], T], standalone: bool) -> T:
        self._is_working = True
        try:
            return self._run_connected(work, standalone)
        finally:
            self._is_working = False

    def _run_connected(self, work: Callable[[PostgresConnection], T], standalone: bool) -> T:
        if self._connection is not None:
            try:
                return work(self._connection)
            except _TRANSIENT as error:
                # After a failover, this address may have become a standby.
                demoted = isinstance(error, errors.ReadOnlySqlTransaction)
                if not (self._connection.raw.closed or demoted):
                    raise
                self._disconnect()
                if self._is_closing or not standalone:
                    raise
        if not standalone:
            raise psycopg.OperationalError("the connection was lost")
        self._connection = PostgresConnection(connect(self._url))
        return work(self._connection)

    def _disconnect(self) -> None:
        if self._connection is not None:
            self._connection.raw.close()
            self._connection = None
