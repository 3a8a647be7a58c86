from datetime import datetime

import pytest

from synthorg.engine.mutations.schedules import DeleteSchedule, PutSchedule, describe
from synthorg.engine.mutations.workers import Depart
from synthorg.errors import InvalidRequest, NotFound
from synthorg.store import schedules
from synthorg.store.listing import TaskFilter
from synthorg.tasks.protocol import Departure, Heartbeat
from synthorg.tasks.schedules import ScheduleSpec
from tests.support.engine import START, build, plain

HOUR = 3600


def spec(**fields):
    return {"task": {"name": "job"}, **fields}


async def put(rig, **fields):
    record, _ = await rig.engine.apply(PutSchedule("s", build(ScheduleSpec, **spec(**fields))))
    return describe(record)


async def fired(rig):
    """The ticks that made tasks, in seconds from the start."""
    tasks = plain(await rig.reads.tasks(TaskFilter(), 1000, None))["items"]
    ticks = [datetime.fromisoformat(task["metadata"]["scheduled_for"]) for task in tasks]
    return sorted(tick.timestamp() - START for tick in ticks)


async def stored(rig):
    records = await rig.engine.database.read(schedules.schedules_after, "", 100)
    return {record.name: describe(record).every for record in records}


async def declare(rig, worker, **intervals):
    schedules = {name: spec(every=every) for name, every in intervals.items()}
    await rig.join(worker, app="shop", schedules=schedules)
    await rig.listen(0)


async def test_restarts_and_many_workers_neither_double_a_tick_nor_starve_it(rig):
    for _ in range(5):
        await declare(rig, "a", hourly=HOUR)
        await declare(rig, "b", hourly=HOUR)
        await rig.advance(HOUR / 2)
        await rig.start()
    assert await fired(rig) == [HOUR, 2 * HOUR]


@pytest.mark.parametrize("timing", [{"every": HOUR}, {"cron": "0 * * * *"}])
@pytest.mark.parametrize(("rule", "hours"), [("latest", [3]), ("all", [1, 2, 3]), ("none", [])])
async def test_catching_up_after_downtime(rig, timing, rule, hours):
    await put(rig, catch_up=rule, **timing)
    rig.now += 3.5 * HOUR
    await rig.start()
    await rig.run_maintenance()
    await rig.advance(HOUR / 2)
    assert await fired(rig) == [hour * HOUR for hour in [*hours, 4]]


async def test_a_tick_is_skipped_while_the_last_one_is_unfinished(rig):
    await put(rig, every=10, skip_if_running=True)
    for _ in range(3):
        await rig.advance(10)
    await rig.drain()
    await rig.advance(10)
    assert await fired(rig) == [10, 40]


async def test_a_schedule_shows_its_next_times_and_stops_when_deleted(rig):
    with pytest.raises(InvalidRequest, match=r"task\.tier"):
        await put(rig, every=1, task={"name": "job", "tier": "gpu"})
    shown = plain(await put(rig, cron="0 3 * * *", timezone="Europe/Paris"))
    assert shown["next_times"][:2] == ["2030-01-01T02:00:00Z", "2030-01-02T02:00:00Z"]
    await rig.engine.apply(DeleteSchedule("s"))
    with pytest.raises(NotFound):
        await rig.engine.apply(DeleteSchedule("s"))
    await rig.advance(48 * HOUR)
    assert await fired(rig) == []


async def test_a_tick_that_cannot_make_its_task_says_why_and_the_schedule_goes_on(rig):
    await put(rig, every=10, task={"name": "job", "tier": "local"})
    await rig.start(routing={"tiers": ["standard"]})
    await rig.advance(10)
    record = await rig.engine.database.read(schedules.schedule, "s")
    assert "not one of the tiers" in record.last_error
    assert record.next_at == START + 20


async def test_a_rolling_deploy_changes_schedules_once_and_a_rollback_changes_them_back(rig):
    await put(rig, every=999)
    await declare(rig, "old1", kept=100, dropped=200)
    await declare(rig, "new1", kept=150)
    await declare(rig, "old2", kept=100, dropped=200)
    assert await stored(rig) == {"dropped": 200, "kept": 150, "s": 999}
    for worker in ("old1", "old2"):
        await rig.engine.apply(Depart(worker, Departure()))
    await rig.listen(0)
    assert await stored(rig) == {"kept": 150, "s": 999}
    await rig.start()
    await declare(rig, "old2", kept=100, dropped=200)
    await rig.listen(20)
    assert (await stored(rig))["kept"] == 150
    for _ in range(3):
        rig.engine.heartbeat("old2", Heartbeat())
        await rig.listen(20)
    assert await stored(rig) == {"dropped": 200, "kept": 100, "s": 999}
    await rig.engine.apply(Depart("old2", Departure()))
    await declare(rig, "newest")
    assert await stored(rig) == {"s": 999}


async def test_a_declared_schedule_that_was_deleted_returns_with_the_next_worker(rig):
    await declare(rig, "a", nightly=100)
    await rig.engine.apply(DeleteSchedule("nightly"))
    await rig.listen(1)
    assert await stored(rig) == {}
    await declare(rig, "b", nightly=100)
    assert await stored(rig) == {"nightly": 100}


async def test_apps_of_one_name_with_no_handler_in_common_keep_their_own_schedules(rig):
    async def deploy(worker, handlers, **intervals):
        schedules = {name: spec(every=every) for name, every in intervals.items()}
        await rig.join(worker, handlers, app="tasks:app", schedules=schedules)
        await rig.listen(0)

    await deploy("shop1", ["pay"], invoices=100)
    await deploy("blog1", ["post"], digest=200)
    await deploy("wiki1", ["index"])
    assert await stored(rig) == {"digest": 200, "invoices": 100}
    await rig.start()
    await deploy("blog2", ["post", "mail"], digest=200)
    await rig.engine.apply(Depart("blog2", Departure()))
    await deploy("blog3", ["mail"], letter=300)
    assert await stored(rig) == {"invoices": 100, "letter": 300}


async def test_an_older_set_returns_at_once_when_every_worker_was_replaced(rig):
    await declare(rig, "first")
    await declare(rig, "second", added=100)
    await rig.engine.apply(Depart("second", Departure()))
    await declare(rig, "third")
    assert await stored(rig) == {"added": 100}
    await rig.engine.apply(Depart("first", Departure()))
    await rig.listen(0)
    assert await stored(rig) == {}
