"""SQLite, in WAL mode with a full fsync at every commit.

Short statements run on the event loop, and only slow commits and scans on threads. `sqlite3` gives
up the GIL for every row, so on a thread beside a busy loop the same statements take a hundred times
as long.
"""

import asyncio
import contextlib
import functools
import os
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec

from synthorg.errors import StartupError, Unavailable
from synthorg.store import migrations
from synthorg.store.database import (
    NOTHING_SHARED,
    Operation,
    P,
    Row,
    Shared,
    T,
    Values,
    up_to_a_page,
)

_LOCK_TIMEOUT = 2.0
# On a fast disk, handing a small commit to a thread and back takes longer than its fsync.
_QUICK_COMMIT_SECONDS = 0.001
_SMALL_COMMIT_ROWS = 200
_ROWS_PER_STATEMENT = (64, 8)
_MAX_VARIABLES = 999
_HAS_UPDATE_FROM = sqlite3.sqlite_version_info >= (3, 33)
_OWN_FAULTS = (sqlite3.IntegrityError, sqlite3.DataError, sqlite3.ProgrammingError)

_Names = tuple[str, ...]


@functools.lru_cache(maxsize=512)
def _translate(statement: str) -> str:
    return statement.replace("IN ??", "IN (SELECT value FROM json_each(?))")


def _values(columns: int, rows: int) -> str:
    return "VALUES " + ", ".join([f"({', '.join('?' * columns)})"] * rows)


@functools.lru_cache(maxsize=512)
def _insert(table: str, shared: _Names, columns: _Names, conflict: str, rows: int) -> str:
    source = _values(len(shared) + len(columns), 1)
    if rows > 1:
        source = f"SELECT {'?, ' * len(shared)}* FROM ({_values(len(columns), rows)}) WHERE 1"
    return f"INSERT INTO {table} ({', '.join(shared + columns)}) {source} {conflict}"


@functools.lru_cache(maxsize=512)
def _update(table: str, shared: _Names, columns: _Names, key: _Names, rows: int) -> str:
    names = columns + key
    source = {name: f"v.column{n}" if rows > 1 else "?" for n, name in enumerate(names, 1)}
    new = ", ".join(f"{name} = {source.get(name, '?')}" for name in shared + columns)
    match = " AND ".join(f"{name} = {source[name]}" for name in key)
    joined = f"FROM ({_values(len(names), rows)}) v" if rows > 1 else ""
    return f"UPDATE {table} SET {new} {joined} WHERE {match}"


def _bind(values: Sequence[object]) -> list[object]:
    return [_as_json(value) if isinstance(value, list) else value for value in values]


def _as_json(values: list[Any]) -> str:
    text = msgspec.json.encode(values).decode()
    if "\\u0000" in text:
        # json_each cuts a string at a NUL, which would match the wrong row. No id or key has one.
        text = msgspec.json.encode([each for each in values if "\x00" not in each]).decode()
    return text


class _SqliteConnection:
    def __init__(self, raw: sqlite3.Connection) -> None:
        self.raw = raw

    def rows(self, statement: str, *values: object) -> Iterator[Row]:
        return self.raw.execute(_translate(statement), _bind(values))

    def rows_each(self, statement: str, each: Sequence[Values]) -> list[list[Row]]:
        return [list(self.rows(statement, *values)) for values in each]

    def page(self, statement: str, *values: object) -> list[Row]:
        return list(up_to_a_page(self.rows(statement, *values)))

    def column(self, statement: str, *values: object) -> list[Any]:
        # One row, so that a thread takes the GIL back once rather than for every value.
        ((text,),) = self.rows(f"SELECT json_group_array(found) FROM ({statement})", *values)
        return msgspec.json.decode(text, type=list)

    def execute(self, statement: str, *values: object) -> int:
        return self.raw.execute(_translate(statement), _bind(values)).rowcount

    def insert(
        self,
        table: str,
        columns: Sequence[str],
        rows: Sequence[Values],
        conflict: str = "",
        shared: Shared = NOTHING_SHARED,
    ) -> None:
        if rows:
            statement = functools.partial(_insert, table, (*shared,), (*columns,), conflict)
            self._in_groups(statement, rows, shared, _ROWS_PER_STATEMENT)

    def update(
        self,
        table: str,
        columns: Sequence[str],
        key: Sequence[str],
        rows: Sequence[Values],
        shared: Shared = NOTHING_SHARED,
    ) -> None:
        statement = functools.partial(_update, table, (*shared,), (*columns,), (*key,))
        self._in_groups(statement, rows, shared, _ROWS_PER_STATEMENT if _HAS_UPDATE_FROM else ())

    def _in_groups(
        self,
        statement: Callable[[int], str],
        rows: Sequence[Values],
        shared: Shared,
        sizes: Sequence[int],
    ) -> None:
        """A statement opens each of the table's indexes, however many rows it has."""
        first, done = tuple(shared.values()), 0
        for size in sizes:
            if len(rows) - done >= size and size * len(rows[0]) + len(first) <= _MAX_VARIABLES:
                starts = range(done, len(rows) - size + 1, size)
                groups = ([*first, *chain.from_iterable(rows[at : at + size])] for at in starts)
                self.raw.executemany(statement(size), groups)
                done += size * len(starts)
        if done < len(rows):
            self.raw.executemany(statement(1), [(*first, *row) for row in rows[done:]])


class _TransientErrors:
    """A class, since a generator would cost as much as a short statement does."""

    def __enter__(self) -> None: ...

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        if isinstance(error, sqlite3.DatabaseError) and not isinstance(error, _OWN_FAULTS):
            raise Unavailable(f"the database failed: {error}", code="store_unavailable") from error


_transient_errors = _TransientErrors()


class SqliteDatabase:
    """A database in the file `path`, or in memory if that is None."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._committer = ThreadPoolExecutor(1, "commit")
        self._scanner = ThreadPoolExecutor(1, "scan")
        self._changes_at_begin = 0
        self._commit_seconds = _QUICK_COMMIT_SECONDS
        self._connections: list[_SqliteConnection] = []

    async def open(self) -> None:
        try:
            if self.path is not None:
                # SQLite gives its side files the mode of this one.
                if not self.path.exists():
                    self.path.touch(0o600)
                self._refuse_if_newer(self.path)
            self._writer = self._reader = self._searcher = self._connect()
            self._writer.raw.execute("PRAGMA journal_mode = WAL")
            if migrations.is_behind(_revision(self._writer.raw), str(self.path)):
                migrations.upgrade_on("sqlite://", self._writer.raw)
            if self.path is not None:
                self._reader, self._searcher = self._connect(), self._connect()
            # The loop must never sleep in SQLite's wait for a lock.
            self._writer.raw.execute("PRAGMA busy_timeout = 0")
        except (sqlite3.Error, OSError) as error:
            await self.close()
            raise StartupError(f"cannot open the database {self.path}: {error}") from None

    async def close(self) -> None:
        self._committer.shutdown()
        self._scanner.shutdown()
        while self._connections:
            self._connections.pop().raw.close()

    async def begin(self) -> None:
        deadline = time.monotonic() + _LOCK_TIMEOUT
        with _transient_errors:
            while True:
                try:
                    self._writer.raw.execute("BEGIN IMMEDIATE")
                    break
                except sqlite3.OperationalError as error:
                    busy = error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY
                    if not busy or time.monotonic() > deadline:
                        raise
                await asyncio.sleep(0.01)
        self._changes_at_begin = self._writer.raw.total_changes

    async def on_writer(self, operation: Operation[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        with _transient_errors:
            return operation(self._writer, *args, **kwargs)

    async def commit(self) -> None:
        raw, loop = self._writer.raw, asyncio.get_running_loop()
        rows = raw.total_changes - self._changes_at_begin
        with _transient_errors:
            if self.path is None or not rows:
                raw.commit()
            elif rows > _SMALL_COMMIT_ROWS:
                await loop.run_in_executor(self._committer, raw.commit)
            elif self._commit_seconds < _QUICK_COMMIT_SECONDS:
                self._timed_commit()
            else:
                await loop.run_in_executor(self._committer, self._timed_commit)

    def _timed_commit(self) -> None:
        began = time.monotonic()
        self._writer.raw.commit()
        self._commit_seconds = time.monotonic() - began

    async def rollback(self) -> None:
        with _transient_errors:
            self._writer.raw.rollback()

    async def read(self, operation: Operation[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        with _transient_errors:
            if self._reader is self._writer:
                return operation(self._reader, *args, **kwargs)
            self._reader.raw.execute("BEGIN")
            try:
                return operation(self._reader, *args, **kwargs)
            finally:
                self._reader.raw.rollback()

    async def scan(self, operation: Operation[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        if self.path is None:
            return await self.read(operation, *args, **kwargs)
        call = functools.partial(operation, self._searcher, *args, **kwargs)
        with _transient_errors:
            return await asyncio.get_running_loop().run_in_executor(self._scanner, call)

    def _connect(self) -> _SqliteConnection:
        raw = sqlite3.connect(
            self.path or ":memory:",
            timeout=_LOCK_TIMEOUT,
            isolation_level=None,
            check_same_thread=False,
            cached_statements=256,
        )
        self._connections.append(_SqliteConnection(raw))
        for pragma in (
            "synchronous = FULL",
            "fullfsync = ON",  # on macOS, a plain fsync leaves the data in the drive's cache
            "cache_size = -8192",
            "wal_autocheckpoint = 4000",
            "journal_size_limit = 67108864",
        ):
            raw.execute(f"PRAGMA {pragma}")
        return self._connections[-1]

    @staticmethod
    def _refuse_if_newer(path: Path) -> None:
        # Read-only, since merely closing a writable connection folds the log into the file.
        with contextlib.closing(_read_only(path)) as raw:
            migrations.is_behind(_revision(raw), str(path))


def _read_only(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)


def _revision(raw: sqlite3.Connection) -> str | None:
    if not raw.execute("SELECT 1 FROM sqlite_master WHERE name = 'alembic_version'").fetchall():
        return None
    found = raw.execute("SELECT version_num FROM alembic_version").fetchall()
    return str(found[0][0]) if found else None


def back_up(source: Path, target: Path) -> None:
    """Copy one consistent moment of a database, which may be in use, to a new file."""
    partial = target.with_name(f"{target.name}.{os.getpid()}.partial")
    try:
        partial.touch(0o600)
        with (
            contextlib.closing(_read_only(source)) as live,
            contextlib.closing(sqlite3.connect(partial)) as copy,
        ):
            live.backup(copy)
            copy.execute("PRAGMA journal_mode = DELETE")
        partial.replace(target)
    except (sqlite3.Error, OSError) as error:
        partial.unlink(missing_ok=True)
        raise Unavailable(f"cannot back up {source} to {target}: {error}") from None
