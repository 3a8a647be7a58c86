"""Moving a whole SQLite store to PostgreSQL."""

import contextlib
import sqlite3
from collections.abc import Callable
from itertools import islice
from pathlib import Path

from synthorg.errors import Conflict, Unavailable
from synthorg.store import changes
from synthorg.store.database import up_to_a_page
from synthorg.store.postgres.database import PostgresDatabase
from synthorg.store.postgres.session import PostgresConnection, Session
from synthorg.store.sqlite import SqliteDatabase

#: These describe the database that they are in, and not its contents.
_OWN_TABLES = ("alembic_version", "counters", "writer_lease")
_ROWS_AT_ONCE = 5000

#: Called with the rows copied so far, and the rows in all.
OnProgress = Callable[[int, int], None]


async def copy_store(
    source: Path, target: PostgresDatabase, progress: OnProgress
) -> dict[str, int]:
    """Copy in one transaction, and return the number of rows of each table."""
    for database in (SqliteDatabase(source), target):
        await database.open()
        await database.close()
    session = Session(target.url, "copy")
    try:
        return await session.run(lambda sql: _copy(source, sql, target.label, progress))
    except sqlite3.Error as error:
        raise Unavailable(f"cannot read {source}: {error}") from None
    finally:
        await session.close()


def _copy(
    source: Path, sql: PostgresConnection, label: str, progress: OnProgress
) -> dict[str, int]:
    with contextlib.closing(sqlite3.connect(source)) as old, sql.raw.transaction():
        old.execute("BEGIN IMMEDIATE")
        sql.execute("SET LOCAL idle_in_transaction_session_timeout = 0")
        _require_unused(sql, label)
        tables = sql.column(
            "SELECT tablename::text FROM pg_tables WHERE schemaname = current_schema"
        )
        sizes = {
            table: old.execute(f"SELECT COUNT(*) FROM {table}").fetchone()[0]
            for table in sorted(set(tables) - set(_OWN_TABLES))
        }
        done = 0
        for table in sizes:
            sql.execute(f"DELETE FROM {table}")
            cursor = old.execute(f"SELECT * FROM {table}")
            columns = [column[0] for column in cursor.description]
            while rows := list(up_to_a_page(islice(cursor, _ROWS_AT_ONCE))):
                sql.insert(table, columns, rows)
                progress(done := done + len(rows), sum(sizes.values()))
        counters = old.execute(f"SELECT {', '.join(changes.Counters._fields)} FROM counters")
        changes.save_counters(sql, changes.Counters(*counters.fetchone()))
        return sizes


def _require_unused(sql: PostgresConnection, label: str) -> None:
    # The lock keeps a server that starts meanwhile from becoming the writer until we are done.
    ((in_use,),) = sql.rows(
        "SELECT ends_at > date_part('epoch', now()) FROM writer_lease FOR UPDATE"
    )
    if in_use:
        raise Conflict(f"a server is using the database {label}; stop it first")
    for table in ("tasks", "dead_letters", "schedules"):
        if sql.column(f"SELECT 1 FROM {table} LIMIT 1"):
            raise Conflict(
                f"the database {label} already holds {table.replace('_', ' ')}, and was left as "
                "it is; copy to an empty one"
            )
