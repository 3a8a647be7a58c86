"""The spool's SQLite file: its format, and its use by many threads and processes."""

import contextlib
import fcntl
import hashlib
import os
import sqlite3
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path

from tenacity import Retrying, retry_if_exception, stop_after_delay, wait_random

from synthorg.spool.errors import SpoolError

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"SOsp")
_BUSY_SECONDS = 30

# Triggers keep the counts, since every append needs one and `count(*)` grows with the backlog.
_SCHEMA = (
    """CREATE TABLE events (
        position INTEGER PRIMARY KEY AUTOINCREMENT,
        destination TEXT NOT NULL,
        id TEXT NOT NULL,
        label TEXT NOT NULL,
        body BLOB NOT NULL,
        checksum INTEGER NOT NULL,
        created_at REAL NOT NULL,
        refusals INTEGER NOT NULL DEFAULT 0,
        error TEXT,
        dead INTEGER NOT NULL DEFAULT 0,
        UNIQUE (id, destination))""",
    "CREATE INDEX events_in_order ON events (destination, dead, position)",
    """CREATE TABLE destinations (
        name TEXT PRIMARY KEY,
        waiting INTEGER NOT NULL DEFAULT 0,
        dead INTEGER NOT NULL DEFAULT 0,
        dropped INTEGER NOT NULL DEFAULT 0)""",
    """CREATE TRIGGER added AFTER INSERT ON events BEGIN
        UPDATE destinations SET waiting = waiting + 1 WHERE name = new.destination; END""",
    """CREATE TRIGGER removed AFTER DELETE ON events BEGIN
        UPDATE destinations SET waiting = waiting - 1 + old.dead, dead = dead - old.dead
        WHERE name = old.destination; END""",
    """CREATE TRIGGER moved AFTER UPDATE OF dead ON events BEGIN
        UPDATE destinations
        SET waiting = waiting + old.dead - new.dead, dead = dead + new.dead - old.dead
        WHERE name = new.destination; END""",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)

# One lock for all files: a fork must find every connection idle, and creating a file closes a
# descriptor, which would drop the POSIX locks that another connection here holds on it.
_lock = threading.RLock()
_files: "weakref.WeakSet[SpoolFile]" = weakref.WeakSet()
_drain_locks: set[int] = set()


class SpoolFile:
    """A connection that opens on first use, and again after `close` or a fork."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._connection: sqlite3.Connection | None = None

    @contextlib.contextmanager
    def transaction(self, *, write: bool) -> Iterator[sqlite3.Connection]:
        with _lock, self._as_spool_errors():
            if self._connection is None:
                self._connection = _open(self.path)
                _files.add(self)
            with self._connection as connection:
                connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield connection

    def close(self) -> None:
        with _lock:
            connection, self._connection = self._connection, None
            if connection is not None:
                connection.close()

    @contextlib.contextmanager
    def drain_lock(self, destination: str) -> Iterator[bool]:
        """Say whether the caller is the one drainer. The system frees the lock if it dies."""
        digest = hashlib.sha256(destination.encode()).hexdigest()[:12]
        with self._as_spool_errors():
            descriptor = os.open(f"{self.path}-{digest}.lock", os.O_CREAT | os.O_RDWR, 0o600)
        _drain_locks.add(descriptor)
        owner = os.getpid()
        try:
            with self._as_spool_errors():
                acquired = _try_lock(descriptor)
            yield acquired
        finally:
            if os.getpid() == owner:
                _drain_locks.discard(descriptor)
                # Closing is not enough while a child that was just forked has a copy.
                fcntl.flock(descriptor, fcntl.LOCK_UN)
                os.close(descriptor)

    @contextlib.contextmanager
    def _as_spool_errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            raise SpoolError(f"cannot use the spool {self.path}: {error}") from error


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _open(path: Path) -> sqlite3.Connection:
    path.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.suppress(FileExistsError):
        os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o600))
    if Path(f"{path}-wal").exists():
        # Closing a writable connection would fold the log into a file that may not be ours.
        with contextlib.closing(_connect(path, "ro")) as reader:
            _is_new(reader, path)
    connection = _connect(path, "rw")
    try:
        # Changing the journal mode fails at once when busy, whatever the timeout.
        Retrying(
            retry=retry_if_exception(lambda error: "database is locked" in str(error)),
            wait=wait_random(0.005, 0.05),
            stop=stop_after_delay(_BUSY_SECONDS),
            reraise=True,
        )(_prepare, connection, path)
    except BaseException:
        connection.close()
        raise
    return connection


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    connection = sqlite3.connect(
        f"{path.as_uri()}?mode={mode}",
        uri=True,
        timeout=_BUSY_SECONDS,
        isolation_level=None,
        check_same_thread=False,
    )
    connection.text_factory = lambda data: data.decode(errors="replace")
    return connection


def _prepare(connection: sqlite3.Connection, path: Path) -> None:
    is_new = _is_new(connection, path)
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = FULL")
    if is_new:
        with connection:
            connection.execute("BEGIN IMMEDIATE")
            if _is_new(connection, path):
                for statement in _SCHEMA:
                    connection.execute(statement)


def _is_new(connection: sqlite3.Connection, path: Path) -> bool:
    """Tell a new file from a spool, and refuse anything else."""
    application, version, tables = connection.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master)"
        " FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if (application, version, tables) == (0, 0, 0):
        return True
    if application != _APPLICATION_ID:
        raise SpoolError(f"{path} is a database, but not a spool; name another file")
    if version > FORMAT_VERSION:
        raise SpoolError(
            f"the spool {path} has format {version}, and this SynthOrg reads up to "
            f"{FORMAT_VERSION}; upgrade SynthOrg, or name another file"
        )
    return False


def _before_fork() -> None:
    # A child may neither use nor close an inherited SQLite connection, so it inherits none.
    _lock.acquire()
    for file in list(_files):
        file.close()


def _in_child() -> None:
    # A copy of a drainer's lock would keep it held after the drainer's death.
    while _drain_locks:
        os.close(_drain_locks.pop())
    _lock.release()


os.register_at_fork(before=_before_fork, after_in_parent=_lock.release, after_in_child=_in_child)
