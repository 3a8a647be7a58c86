import asyncio
import gc
import weakref

import pytest

from synthorg.engine import observers
from synthorg.engine.batch import Mutation
from synthorg.engine.mutations.submit import CreateTasks
from synthorg.errors import Conflict, NotFound, Unavailable
from synthorg.store import limits
from tests.support.engine import checked
from tests.support.waiting import eventually


async def test_what_waits_together_is_committed_together_and_in_order(rig):
    before = rig.engine.writer.counters.commits
    accepted = await asyncio.gather(*(rig.engine.create(checked(args=[n])) for n in range(200)))
    assert rig.engine.writer.counters.commits == before + 1
    seqs = [each.task.seq for each in accepted]
    assert seqs == sorted(seqs)


async def test_an_answered_task_is_already_visible_from_another_connection(rig, database):
    task = await rig.submit()
    assert database.execute("SELECT id, status FROM tasks") == [(task, "queued")]


class HalfDone(Mutation):
    def __init__(self, error):
        self.error = error

    async def apply(self, batch):
        await batch.write(limits.set_paused, "half", True)
        await CreateTasks([checked("half")]).apply(batch)
        raise self.error


@pytest.mark.parametrize("error", [ZeroDivisionError(), Conflict("late")])
async def test_a_bad_mutation_fails_alone_and_leaves_nothing(rig, database, error):
    work = [rig.engine.apply(CreateTasks([checked()])) for _ in range(5)]
    work.insert(2, rig.engine.apply(HalfDone(error)))
    *outcomes, unknown = await asyncio.gather(*work, rig.engine.cancel("x"), return_exceptions=True)
    assert outcomes.pop(2) is error
    assert isinstance(unknown, NotFound)
    assert [each[0].task.status for each in outcomes] == ["queued"] * 5
    assert await rig.counts() == {"queued": 5}
    assert database.execute("SELECT * FROM paused_queues") == []
    assert len(await rig.drain()) == 5


async def test_a_full_queue_refuses_new_work_but_takes_outcomes_and_serves_reads(rig):
    await rig.start(server={"max_pending_mutations": 3})
    running = await rig.submit()
    await rig.claim(running)
    waiting = [rig.engine.apply(CreateTasks([checked()])) for _ in range(3)]
    with pytest.raises(Unavailable) as refusal:
        rig.engine.apply(CreateTasks([checked()]))
    assert refusal.value.code == "queue_full"
    assert (await rig.send(running, "completed")).status == "completed"
    await asyncio.gather(*waiting)
    async with rig.engine.writer.lock:
        stuck = rig.engine.apply(CreateTasks([checked()]))
        assert await rig.counts() == {"queued": 3, "completed": 1}
    await stuck


async def test_a_stop_answers_all_that_was_waiting_and_then_refuses(rig):
    engine = rig.engine
    waiting = [engine.apply(CreateTasks([checked()])) for _ in range(50)]
    await rig.stop()
    assert all(future.result() for future in waiting)
    with pytest.raises(Unavailable, match="stopping"):
        await engine.create(checked())
    await rig.start()
    assert await rig.counts() == {"queued": 50}


async def test_observers_see_commits_in_order_whatever_the_others_do(rig, monkeypatch):
    monkeypatch.setattr(observers, "_MAX_PENDING", 5)
    seen, late, limiter = [], [], asyncio.Event()

    async def slow(commit):
        await limiter.wait()
        late.append(commit)

    rig.engine.register_observer(slow)
    rig.engine.register_observer(lambda commit: 1 / 0)
    rig.engine.register_observer(lambda commit: seen.extend(n.id for _, n in commit.changes))
    ids = [await rig.submit() for _ in range(10)]
    await eventually(lambda: seen == ids)
    limiter.set()
    await eventually(lambda: late and late[-1].changes and late[-1].changes[0][1].id == ids[-1])
    assert len(late) < 10
    assert any(commit.missed for commit in late)


async def test_a_full_disk_is_503_with_nothing_half_written_and_passes_by_itself(rig, database):
    big = [{"args": ["x" * 100_000], "id": f"t{n}"} for n in range(5)]
    async with database.disk_full(rig.engine.database):
        with pytest.raises(Unavailable, match="full") as refusal:
            await rig.submit_all(big)
        assert refusal.value.code == "store_unavailable"
        assert rig.engine.writer.last_error
        assert await rig.counts() == {}
        assert await rig.offered() == []
    await eventually(lambda: rig.engine.writer.last_error is None)
    assert await rig.submit_all(big) == await rig.drain()


async def test_a_commit_that_happened_but_reported_failure_is_found_unprompted(rig, monkeypatch):
    opened = rig.engine.database
    commit = opened.commit

    async def lose_the_reply():
        monkeypatch.setattr(opened, "commit", commit)
        await commit()
        raise Unavailable("connection lost")

    monkeypatch.setattr(opened, "commit", lose_the_reply)
    with pytest.raises(Unavailable):
        await rig.submit(id="unsure")
    await eventually(lambda: rig.engine.writer.last_error is None)
    assert await rig.drain() == ["unsure"]
    assert await rig.submit(id="unsure") == "unsure"
    assert await rig.counts() == {"completed": 1}


async def test_when_the_writer_dies_nobody_is_left_waiting(rig):
    class Poison(Mutation):
        async def apply(self, batch):
            batch.after_commit(lambda: 1 / 0)

    with pytest.raises(Unavailable):
        await rig.engine.apply(Poison())
    with pytest.raises(ZeroDivisionError):
        await rig.engine.watch()
    with pytest.raises(ZeroDivisionError):
        await rig.stop()


async def test_a_batch_is_freed_without_a_collection(rig):
    class Watch(Mutation):
        async def apply(self, batch):
            return weakref.ref(batch)

    gc.disable()
    try:
        together = map(rig.engine.apply, (Watch(), CreateTasks([checked()])))
        watched, _ = await asyncio.gather(*together)
        await rig.submit()
        assert watched() is None
    finally:
        gc.enable()


async def test_a_failing_database_is_not_probed_without_a_pause(rig, monkeypatch):
    tries = []

    async def begin():
        tries.append(1)
        # The first probe comes soon, and the second not within this test.
        pause = 0.01 if len(tries) == 1 else 600
        monkeypatch.setattr("synthorg.engine.writer._PROBE_SECONDS", pause)
        raise Unavailable("the disk is full", code="store_unavailable")

    monkeypatch.setattr(rig.engine.database, "begin", begin)
    with pytest.raises(Unavailable):
        await rig.submit()
    await eventually(lambda: len(tries) > 1)
    for _ in range(100):
        await asyncio.sleep(0)
    assert len(tries) == 2
