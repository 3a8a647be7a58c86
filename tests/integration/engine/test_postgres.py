"""What only PostgreSQL has: a server that can go away, and other servers beside ours."""

import asyncio
import subprocess
import sys

import pytest

from synthorg.errors import StartupError, Unavailable
from synthorg.store.postgres.database import PostgresDatabase
from tests.support.broker import free_port
from tests.support.engine import Rig
from tests.support.postgres import execute, shared_postgres
from tests.support.waiting import eventually

_OPEN_ON_CUE = """
import asyncio, sys, alembic.command, sqlalchemy.dialects.postgresql
from synthorg.store.postgres.database import PostgresDatabase
print(flush=True)
sys.stdin.read()
asyncio.run(PostgresDatabase(sys.argv[1]).open())
"""


def test_servers_that_start_at_once_migrate_once_beside_an_applications_own_tables():
    url = shared_postgres().new_database()
    execute(url, "CREATE TABLE public.alembic_version AS SELECT 'theirs' AS version_num")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    servers = [subprocess.Popen([sys.executable, "-c", _OPEN_ON_CUE, url], **pipes) for _ in "ab"]
    for server in servers:
        server.stdout.readline()
    for server in servers:
        server.stdin.close()
    assert [server.wait(60) for server in servers] == [0, 0]
    assert execute(url, "SELECT COUNT(*) FROM counters") == [(1,)]
    assert execute(url, "SELECT * FROM public.alembic_version") == [("theirs",)]


async def test_a_crash_of_the_database_is_a_pause():
    server = shared_postgres()
    url = server.new_database()
    rig = Rig(lambda: PostgresDatabase(url))
    await rig.start()
    await rig.join()
    running, waiting = await rig.submit_all([{}, {}])
    await rig.claim(running)
    await rig.task(running)
    await asyncio.to_thread(server.stop, crash=True)
    try:
        with pytest.raises(Unavailable):
            await rig.send(running, "completed")
        with pytest.raises(Unavailable):
            await rig.counts()
    finally:
        server.start()
    await eventually(lambda: rig.engine.writer.last_error is None)
    assert (await rig.send(running, "completed")).status == "completed"
    assert await rig.drain() == [waiting]
    assert await rig.counts() == {"completed": 2}
    await rig.stop()


async def test_a_database_that_cannot_be_used_says_why_and_keeps_its_password():
    with pytest.raises(StartupError, match="refused") as failure:
        await PostgresDatabase(f"postgresql://u:secret@127.0.0.1:{free_port()}/d").open()
    assert "secret" not in str(failure.value)
    latin = shared_postgres().new_database("ENCODING 'LATIN1' TEMPLATE template0")
    with pytest.raises(StartupError, match="encoding LATIN1"):
        await PostgresDatabase(latin).open()
