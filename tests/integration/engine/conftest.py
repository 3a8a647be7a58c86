"""Every test here that takes `database` or `rig` runs on SQLite and on PostgreSQL."""

import asyncio
import contextlib
import functools
import itertools
import shutil
import sqlite3

import pytest

from synthorg.store.postgres.database import PostgresDatabase
from synthorg.store.sqlite import SqliteDatabase
from tests.support import postgres
from tests.support.engine import Rig

_BUSY_TABLES = ("tasks", "task_inputs", "task_results", "events", "dependencies", "dead_letters")
_EMPTY = """
DO $$ DECLARE name text; BEGIN
  FOR name IN SELECT tablename FROM pg_tables WHERE schemaname = 'synthorg'
    AND tablename NOT IN ('counters', 'writer_lease', 'alembic_version')
  LOOP EXECUTE 'DELETE FROM ' || name; END LOOP;
END $$;
UPDATE counters SET next_seq = 1, next_event = 1, commits = 0, epoch = 0;
UPDATE alembic_version SET version_num = '{revision}'
"""


class Sqlite:
    def __init__(self, path):
        self.path = path

    def connect(self):
        return SqliteDatabase(self.path)

    def take_statistics(self):
        """The product never has SQLite do so."""

    async def work_of(self, opened, action):
        """Count the instructions that the action's statements take, in tens."""
        steps = itertools.count()

        def count(sql):
            sql.raw.set_progress_handler(lambda: next(steps) < 0, 10)

        for run in (opened.on_writer, opened.read, opened.scan):
            await run(count)
        await action()
        return next(steps)

    def execute(self, statement):
        with contextlib.closing(sqlite3.connect(self.path, isolation_level=None)) as raw:
            return raw.execute(statement).fetchall()

    @contextlib.asynccontextmanager
    async def disk_full(self, opened):
        await opened.on_writer(lambda sql: list(sql.rows("PRAGMA max_page_count = 1")))
        yield
        await opened.on_writer(lambda sql: list(sql.rows("PRAGMA max_page_count = 1000000")))


class Postgres:
    def __init__(self, url):
        self.url = url

    def connect(self):
        return PostgresDatabase(self.url)

    def take_statistics(self):
        self.execute("VACUUM ANALYZE " + ", ".join(_BUSY_TABLES))

    async def work_of(self, opened, action):
        """Count the rows and index entries that the action's statements read."""

        async def read_so_far():
            for run in (opened.on_writer, opened.read, opened.scan):
                await run(lambda sql: sql.rows("SELECT pg_stat_force_next_flush()"))
            return self.execute(
                "SELECT (SELECT SUM(idx_tup_read) FROM pg_stat_user_indexes)"
                " + (SELECT SUM(seq_tup_read) FROM pg_stat_user_tables)"
            )[0][0]

        before = await read_so_far()
        await action()
        return int(await read_so_far() - before)

    def execute(self, statement):
        return postgres.execute(self.url, statement)

    @contextlib.asynccontextmanager
    async def disk_full(self, _opened):
        self.execute(
            "CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql AS"
            " $$ BEGIN RAISE disk_full USING MESSAGE = 'the disk is full'; END $$;"
            " CREATE TRIGGER no_room BEFORE INSERT ON events EXECUTE FUNCTION no_room()"
        )
        try:
            yield
        finally:
            self.execute("DROP FUNCTION no_room CASCADE")


def _migrated(database):
    async def open_once():
        opened = database.connect()
        await opened.open()
        await opened.close()

    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        runner.run(open_once())
    return database


@functools.cache
def _template(folder):
    return _migrated(Sqlite(folder / "template.db")).path


@functools.cache
def _shared():
    database = _migrated(Postgres(postgres.shared_postgres().new_database()))
    return database, database.execute("SELECT version_num FROM alembic_version")[0][0]


@pytest.fixture(params=["sqlite", "postgresql"])
def database(request, tmp_path, tmp_path_factory):
    """An empty, migrated database."""
    if request.param == "sqlite":
        template = _template(tmp_path_factory.getbasetemp())
        return Sqlite(shutil.copy(template, tmp_path / "synthorg.db"))
    shared, revision = _shared()
    shared.execute(_EMPTY.format(revision=revision))
    return shared


@pytest.fixture
async def rig(database):
    """A started engine, which knows the worker `w` and its handler `job`."""
    rig = Rig(database.connect)
    await rig.start()
    await rig.join()
    yield rig
    await rig.stop()
