import asyncio
import random

import msgspec
import pytest

from synthorg.errors import Conflict, InvalidRequest, NotFound
from synthorg.store.listing import TaskFilter
from synthorg.tasks.submission import OptionChange, parse_one
from tests.support.engine import checked, plain

DAY = 86400


async def test_a_task_goes_from_submission_to_stored_result(rig):
    task = await rig.submit(args=[1, 2], kwargs={"k": None})
    poll = asyncio.create_task(rig.reads.task(task, wait=60))
    given = plain((await rig.claim(task)).task)
    assert (given["args"], given["kwargs"], given["attempt"]) == ([1, 2], {"k": None}, 1)
    await rig.send(task, "completed", result={"sum": 3})
    done = plain(await poll)
    assert (done["status"], done["result"], done["version"]) == ("completed", {"sum": 3}, 3)
    assert await rig.history(task) == ["submitted", "started", "completed"]


async def test_values_come_back_exactly(rig):
    text = r'["\u0000\u0001\"\\ {,}", "é😀", 1e2, 1.10, -0.0, 1234567890123456789012345, "NULL"]'
    # White space before the last bracket is where a Python producer says what the values are.
    text = text[:-1] + "\t \t\t ]"
    key = '\x010 "quoted" \\ {a,b} \n é😀 %s ?'
    body = {"name": "job", "args": msgspec.Raw(text), "tenant": "NULL", "idempotency_key": key}
    task = (await rig.engine.create(parse_one(msgspec.json.encode(body)))).task.id
    await rig.run(task, "failed", error={"type": "E\x00", "message": "a\x00b"}, retry_after=0)
    assert (await rig.task(task)).error.message == "a\x00b"
    await rig.run(task, result=msgspec.Raw(text))
    await rig.start()
    stored = await rig.task(task)
    assert bytes(stored.args).decode() == bytes(stored.result).decode() == text
    assert (stored.tenant, stored.idempotency_key) == ("NULL", key)
    assert (await rig.engine.create(parse_one(msgspec.json.encode(body)))).task.id == task


async def test_the_longest_names_and_the_most_extreme_numbers_fit_every_index(rig):
    dice = random.Random(0)

    def wide(length):
        return "".join(chr(dice.randrange(0x20000, 0x2A000)) for _ in range(length))

    fields = {key: wide(255) for key in ("tenant", "idempotency_key", "concurrency_key")}
    fields |= {"id": "i" * 128, "name": wide(200), "queue": "q" * 64, "tokens": 10**12}
    fields |= {"timeout": 5e-324, "backoff": 0.1 + 0.2, "concurrency_limit": 10**6}
    await rig.join(handlers=[fields["name"]])
    await rig.submit_all([fields, fields | {"id": "second", "idempotency_key": None}])
    await rig.kill(fields["id"])
    assert fields.items() <= plain(await rig.task(fields["id"])).items()


async def test_a_nul_in_a_lookup_finds_nothing(rig):
    await rig.kill(await rig.submit(id="a"))
    for lookup in (rig.task, rig.history, rig.engine.cancel, rig.reads.dead_letter):
        with pytest.raises(NotFound):
            await lookup("a\x00b")
    assert (await rig.reads.tasks(TaskFilter(name="job\x00"), 10, None)).items == []


@pytest.mark.parametrize("field", ["id", "idempotency_key"])
async def test_a_repeat_gives_the_first_task_and_other_content_is_refused(rig, field):
    same = {field: "k", "delay": 5, "kwargs": {"a": 1, "b": 2}}
    first, racing = await asyncio.gather(*(rig.engine.create(checked(**same)) for _ in range(2)))
    await rig.start()
    await rig.advance(1)
    later = await rig.engine.create(checked(**same | {"kwargs": {"b": 2, "a": 1}}))
    assert first.task.id == racing.task.id == later.task.id
    assert (first.input is None, racing.input is None, later.input is None) == (False, True, True)
    with pytest.raises(Conflict, match=field):
        await rig.submit(**same | {"args": [1]})
    assert await rig.counts() == {"waiting": 1}


async def test_an_idempotency_key_is_its_tenants_and_lasts_as_long_as_its_task(rig):
    ids = await rig.submit_all([{"idempotency_key": "k", "tenant": t} for t in (None, "a", "a")])
    assert ids[0] != ids[1] == ids[2]
    await rig.engine.cancel(ids[0])
    _, again = await asyncio.gather(rig.engine.delete(ids[0]), rig.submit(idempotency_key="k"))
    assert again != ids[0]


async def test_a_batch_is_all_or_nothing_and_names_the_culprit(rig):
    with pytest.raises(InvalidRequest, match=r"tasks\[1\].tier.*did you mean 'frontier'"):
        await rig.submit_all([{}, {"tier": "fronteir"}])
    assert await rig.counts() == {}


async def test_a_delayed_task_waits_says_why_and_outlasts_a_restart(rig):
    task = await rig.submit(delay=60)
    assert (await rig.task(task)).waiting_on == "time: not before 2030-01-01T00:01:00Z"
    await rig.start()
    await rig.join()
    await rig.advance(59)
    assert await rig.offered() == []
    await rig.advance(1)
    assert await rig.offered() == [task]


async def test_an_unknown_handler_waits_and_then_takes_the_handlers_options(rig):
    task = await rig.submit("new", max_attempts=9)
    assert "no worker has announced" in (await rig.task(task)).waiting_on
    await rig.start()
    await rig.join(handlers=[{"name": "new", "options": {"queue": "q", "max_attempts": 2}}])
    placed = await rig.task(task)
    assert (placed.status, placed.queue, placed.max_attempts) == ("queued", "q", 9)
    assert await rig.drain() == [task]
    assert [each.name for each in rig.engine.overview.handlers()] == ["job", "new"]


async def test_options_change_only_at_the_expected_version_and_not_while_running(rig):
    task = await rig.submit()
    assert await rig.offered() == [task]
    await rig.engine.update(task, OptionChange(priority="high", delay=10, expected_version=1))
    changed = await rig.task(task)
    assert (changed.status, changed.priority, changed.version) == ("waiting", "high", 2)
    for stale in (
        rig.engine.update(task, OptionChange(delay=0, expected_version=1)),
        rig.engine.cancel(task, expected_version=1),
    ):
        with pytest.raises(Conflict, match="at version 2, not 1"):
            await stale
    await rig.advance(10)
    assert await rig.offered() == [task]
    await rig.claim(task)
    with pytest.raises(Conflict, match="running"):
        await rig.engine.update(task, OptionChange(priority="low"))


async def test_only_a_final_task_is_deleted_and_nothing_of_it_stays(rig, database):
    failed, done = await rig.submit_all([{}, {}])
    with pytest.raises(Conflict, match="cancel it first"):
        await rig.engine.delete(failed)
    await rig.kill(failed)
    await rig.run(done)
    with pytest.raises(Conflict, match="completed"):
        await rig.engine.cancel(done)
    await asyncio.gather(rig.engine.delete(failed), rig.engine.delete(done))
    for table in ("tasks", "task_inputs", "task_results", "events", "dead_letters", "task_counts"):
        assert database.execute(f"SELECT * FROM {table}") == []


async def test_lists_page_newest_first_under_every_filter(rig):
    fields = [{"name": f"n{n % 2}", "queue": f"q{n % 3}", "tenant": f"t{n % 5}"} for n in range(30)]
    ids = await rig.submit_all(fields)
    for wanted in ({}, {"name": "n1"}, {"queue": "q0", "name": "n0"}, {"tenant": "t2"}):
        found, cursor = [], None
        while cursor != 0:
            page = await rig.reads.tasks(TaskFilter(**wanted), 4, cursor)
            found += [task.id for task in page.items]
            cursor = int(page.next_cursor or 0)
        expected = [i for i, own in zip(ids, fields, strict=True) if wanted.items() <= own.items()]
        assert found == expected[::-1]


async def test_a_page_of_large_values_ends_early_and_the_next_goes_on(rig, monkeypatch):
    monkeypatch.setattr("synthorg.store.database.PAGE_BYTES", 250_000)
    ids = await rig.submit_all([{"args": ["x" * 100_000]}] * 40)
    first = await rig.reads.tasks(TaskFilter(), 100, None)
    second = await rig.reads.tasks(TaskFilter(), 100, int(first.next_cursor))
    assert [task.id for task in first.items + second.items] == ids[:-7:-1]
    for task in ids[:6]:
        await rig.run(task, result=task * 4000)
    outcomes = plain(await rig.reads.outcomes(ids[5::-1]))
    assert [each["result"] for each in outcomes] == [task * 4000 for task in ids[5:2:-1]]


async def test_final_tasks_are_pruned_by_age_but_never_one_that_is_needed(rig):
    done, needed, cancelled, failed = await rig.submit_all([{}] * 4)
    await rig.submit(depends_on=[needed], delay=100 * DAY)
    await rig.run(done)
    await rig.run(needed)
    await rig.engine.cancel(cancelled)
    await rig.kill(failed)
    await rig.advance(7 * DAY - 100)
    assert await rig.counts() == {"completed": 2, "cancelled": 1, "failed": 1, "waiting": 1}
    await rig.advance(200)
    assert await rig.counts() == {"completed": 1, "failed": 1, "waiting": 1}
    await rig.advance(23 * DAY)
    assert await rig.counts() == {"completed": 1, "waiting": 1}
    assert await rig.status(needed) == "completed"
    assert await rig.letters() == []


async def test_pruning_goes_in_bounded_passes_and_gets_past_those_that_must_stay(rig, monkeypatch):
    monkeypatch.setattr("synthorg.engine.mutations.maintenance_jobs._ROWS_PER_RUN", 10)
    ids = await rig.submit_all([{}] * 60)
    await rig.submit(depends_on=ids[:25], delay=100 * DAY)
    await rig.drain()
    rig.now += 8 * DAY
    assert await rig.run_maintenance() >= 6
    assert await rig.counts() == {"completed": 25, "waiting": 1}


async def test_a_key_gives_the_first_task_whichever_parent_repeats_it(rig):
    first = await rig.submit(idempotency_key="url", parent_id="a")
    assert await rig.submit(idempotency_key="url", parent_id="b") == first
    assert await rig.submit(idempotency_key="url") == first
    assert (await rig.task(first)).parent_id == "a"
