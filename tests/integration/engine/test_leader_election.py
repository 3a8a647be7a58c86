"""Two engines in one process, on one database."""

import asyncio
import contextlib

import pytest

from synthorg.config import Settings
from synthorg.engine.batch import Mutation
from synthorg.engine.engine import TaskEngine
from synthorg.engine.leader_election import LeaderElection
from synthorg.engine.mutations.submit import CreateTasks
from synthorg.errors import Unavailable
from synthorg.runtime.wakeup import cancel_and_wait
from synthorg.store.postgres.database import PostgresDatabase
from synthorg.store.postgres.lease import WriterLease
from synthorg.tasks.protocol import Heartbeat
from tests.support.engine import Rig, checked, code
from tests.support.postgres import execute, shared_postgres
from tests.support.waiting import eventually


@pytest.fixture
def url():
    return shared_postgres().new_database()


@pytest.fixture
async def join(url):
    """Start a server's engine, whose lease is long enough never to run out by itself."""

    async def start(name, seconds=600):
        database, rig = PostgresDatabase(url), Rig(None)
        limits = {"routing": {"queue_limits": {"slow": {"per_minute": 1}}}}
        rig.engine = engine = TaskEngine(database, Settings(**limits), lambda: rig.now)
        rig.reads = engine.reads
        rig.election = LeaderElection(engine, database, seconds)
        await stack.enter_async_context(engine)
        stack.push_async_callback(rig.election.resign)
        rig.keeping = asyncio.create_task(rig.election.run(name, asyncio.Event().wait))
        stack.push_async_callback(cancel_and_wait, rig.keeping)
        await eventually(lambda: rig.election.has_leader)
        return rig

    async with contextlib.AsyncExitStack() as stack:
        yield start


def depose(url):
    """End the lease behind its holder's back, as a freeze would."""
    execute(url, "UPDATE writer_lease SET holder = ''; NOTIFY synthorg, 'lease'")


async def test_a_follower_writes_nothing_and_its_long_polls_wake(join):
    writer, follower = await join("a"), await join("b")
    assert (follower.engine.is_writer, follower.election.writer_address) == (False, "a")
    with pytest.raises(Unavailable, match="not the writer"):
        await follower.submit()
    with pytest.raises(Unavailable, match="not the writer"):
        follower.engine.heartbeat("w", Heartbeat())
    await writer.join()
    task = await writer.submit()
    poll = asyncio.create_task(follower.reads.task(task, wait=600))
    await writer.run(task)
    assert (await asyncio.wait_for(poll, 30)).status == "completed"


async def test_after_a_clean_stop_the_next_takes_over_leases_and_buckets_as_they_were(join):
    writer, follower = await join("a"), await join("b")
    await writer.join()
    first, second = await writer.submit_all([{"queue": "slow"}] * 2)
    await writer.claim(first, lease="kept")
    await cancel_and_wait(writer.keeping)
    await writer.election.resign()
    await eventually(lambda: follower.engine.is_writer)
    assert follower.engine.heartbeat("w", Heartbeat([(first, "kept")])).revoked == []
    assert code(await follower.claim(second)) == "over_limit"
    assert (await follower.send(first, "completed", lease="kept")).status == "completed"


async def test_a_former_writer_that_still_trusts_its_lease_commits_nothing(join, url):
    former, follower = await join("a"), await join("b")
    depose(url)
    await eventually(lambda: follower.engine.is_writer)
    assert former.engine.is_writer
    with pytest.raises(Unavailable, match="another server has become the writer"):
        await former.submit()
    assert await follower.counts() == {}


async def test_a_writer_that_froze_in_a_transaction_holds_nobody_up_and_commits_nothing(join, url):
    former, follower = await join("a"), await join("b")
    frozen, thawed = asyncio.Event(), asyncio.Event()

    class Freeze(Mutation):
        async def apply(self, batch):
            await CreateTasks([checked()]).apply(batch)
            await batch.read(lambda sql: None)
            frozen.set()
            await thawed.wait()

    writing = former.engine.apply(Freeze())
    try:
        await frozen.wait()
        depose(url)
        await eventually(lambda: follower.engine.is_writer, timeout=20)
        await follower.submit(id="new")
    finally:
        thawed.set()
    with pytest.raises(Unavailable):
        await writing
    assert execute(url, "SELECT id FROM tasks") == [("new",)]


async def test_a_writer_that_cannot_renew_falls_silent_and_goes_on_when_it_can(join, monkeypatch):
    writer = await join("a", seconds=0.5)

    async def cut_off(*_):
        raise Unavailable("no route")

    with monkeypatch.context() as patch:
        patch.setattr(writer.election.lease, "claim", cut_off)
        await eventually(lambda: not writer.engine.is_writer)
        with pytest.raises(Unavailable):
            writer.engine.heartbeat("w", Heartbeat())
    await eventually(lambda: writer.engine.is_writer)
    assert writer.election.term.epoch == 1


async def test_closing_ends_a_wait_for_notifications_and_does_not_begin_it_again(url):
    lease = WriterLease(url, 600)
    await lease.own_host()
    waiting = asyncio.create_task(lease.notifications(600))
    await asyncio.sleep(0.05)
    await cancel_and_wait(waiting)
    await asyncio.wait_for(lease.close(), 30)
    others = "SELECT COUNT(*) FROM pg_stat_activity WHERE datname = current_database()"
    await eventually(lambda: execute(url, others) == [(1,)])
