import asyncio
import stat

import pytest
import sqlalchemy

from synthorg.config import Settings
from synthorg.errors import ConfigError, StartupError, Unavailable
from synthorg.store import migrations
from synthorg.store.location import database_for
from synthorg.store.sqlite import SqliteDatabase, back_up
from synthorg.tasks.record import DeadLetterRecord, EventRecord, TaskInput, TaskRecord
from tests.support.engine import Rig


async def test_a_database_from_a_newer_version_is_refused_untouched(database):
    database.execute("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(StartupError, match=r"newer version .*schema 9999"):
        await database.connect().open()
    assert database.execute("SELECT * FROM alembic_version") == [("9999",)]


async def test_a_refused_sqlite_file_keeps_every_byte(tmp_path):
    path = tmp_path / "new.db"
    with sqlalchemy.create_engine(f"sqlite:///{path}").begin() as connection:
        connection.exec_driver_sql("CREATE TABLE alembic_version AS SELECT '9999' AS version_num")
    before = path.read_bytes()
    with pytest.raises(StartupError):
        await SqliteDatabase(path).open()
    assert path.read_bytes() == before


async def test_a_file_that_is_no_database_is_named_and_left_alone(tmp_path):
    (path := tmp_path / "notes.txt").write_text("not a database, but somebody's notes")
    with pytest.raises(StartupError, match=r"notes\.txt: file is not a database"):
        await SqliteDatabase(path).open()
    assert path.read_text() == "not a database, but somebody's notes"


async def test_the_migrated_schema_has_the_columns_of_the_records(tmp_path):
    opened = SqliteDatabase(tmp_path / "a.db")
    await opened.open()
    await opened.close()
    schema = sqlalchemy.inspect(sqlalchemy.create_engine(f"sqlite:///{opened.path}"))
    for table, record in {
        "tasks": TaskRecord,
        "task_inputs": TaskInput,
        "events": EventRecord,
        "dead_letters": DeadLetterRecord,
    }.items():
        own = {each["name"] for each in schema.get_columns(table)} - {"task_seqs", "remaining"}
        assert own == {*record.__struct_fields__}
    assert stat.S_IMODE(opened.path.stat().st_mode) == 0o600


def test_the_latest_known_revision_is_the_one_that_migrating_reaches(database):
    assert database.execute("SELECT * FROM alembic_version") == [(migrations.REVISIONS[-1],)]


@pytest.fixture
async def on_sqlite(tmp_path):
    rig = Rig(lambda: SqliteDatabase(tmp_path / "live.db"))
    await rig.start()
    await rig.join()
    yield rig
    await rig.stop()


async def test_sqlite_commits_to_a_log_with_a_full_fsync(on_sqlite):
    def pragmas(sql):
        return [next(sql.rows(f"PRAGMA {name}")) for name in ("journal_mode", "synchronous")]

    assert await on_sqlite.engine.database.on_writer(pragmas) == [("wal",), (2,)]


async def test_a_backup_of_a_busy_store_is_one_moment_and_restores(on_sqlite, tmp_path):
    await on_sqlite.submit_all([{}] * 10)
    copying = asyncio.create_task(
        asyncio.to_thread(back_up, tmp_path / "live.db", tmp_path / "copy.db")
    )
    while not copying.done():
        await on_sqlite.submit_all([{}] * 10)
    await copying
    restored = Rig(lambda: SqliteDatabase(tmp_path / "copy.db"))
    await restored.start()
    await restored.join()
    done = len(await restored.drain())
    assert await restored.counts() == {"completed": done}
    await restored.stop()
    assert done % 10 == 0


def test_a_failed_backup_leaves_no_file(tmp_path):
    with pytest.raises(Unavailable, match="cannot back up"):
        back_up(tmp_path / "missing.db", tmp_path / "copy.db")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "url", ["mysql://u:secret@h/d", "postgresql://u:secret@[h/d", "sqlite:///"]
)
def test_a_wrong_database_url_is_refused_without_its_password(url):
    with pytest.raises(ConfigError, match="database_url: expected") as refusal:
        database_for(Settings(database_url=url))
    assert "secret" not in str(refusal.value)
