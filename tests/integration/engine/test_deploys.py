"""Whose a schedule is, as apps, their versions and people come and go."""

import pytest

from synthorg import App, ConfigError
from synthorg.engine.mutations.schedules import DeleteSchedule, PutSchedule
from synthorg.engine.mutations.workers import Depart
from synthorg.execution.registration import build_announcement
from synthorg.store import schedules
from synthorg.tasks.protocol import Departure, Heartbeat
from synthorg.tasks.schedules import ScheduleSpec
from tests.integration.engine.test_schedules import fired, spec, stored
from tests.support.engine import build

SHOP, BLOG = ("ping", "pay"), ("ping", "post")


async def start(rig, worker, handlers=SHOP, name=None, **intervals):
    declared = {each: spec(every=every) for each, every in intervals.items()}
    await rig.join(worker, handlers, app=name or "tasks:app", named=bool(name), schedules=declared)
    await rig.listen(0)


async def stop(rig, worker):
    await rig.engine.apply(Depart(worker, Departure()))
    await rig.listen(0)


async def wait(rig, seconds, *alive):
    for _ in range(seconds // 10):
        for worker in alive:
            rig.engine.heartbeat(worker, Heartbeat())
        await rig.listen(10)


async def owner(rig, name):
    return (await rig.engine.database.read(schedules.schedule, name)).app


async def conflict(rig, name):
    record = await rig.engine.database.read(schedules.schedule, name)
    return rig.engine.overview.schedule_conflict(record)


async def test_projects_that_share_a_handler_keep_their_schedules_even_while_one_is_down(rig):
    await start(rig, "shop", SHOP, invoices=100)
    await start(rig, "blog", BLOG, digest=200)
    assert await conflict(rig, "invoices") is None
    await stop(rig, "shop")
    await wait(rig, 90, "blog")
    assert await stored(rig) == {"digest": 200, "invoices": 100}
    assert "another project" in await conflict(rig, "invoices")
    await start(rig, "shop2", SHOP, receipts=300)
    assert await stored(rig) == {"digest": 200, "receipts": 300}


async def test_projects_that_are_taken_for_one_lose_no_tick_when_one_restarts(rig):
    await start(rig, "first", invoices=50)
    await start(rig, "second", digest=999)
    assert "App(name=...)" in await conflict(rig, "invoices")
    await wait(rig, 40, "first", "second")
    await stop(rig, "first")
    assert await stored(rig) == {"digest": 999}
    await wait(rig, 20, "second")
    await start(rig, "first2", invoices=50)
    await wait(rig, 40, "first2", "second")
    assert await fired(rig) == [50, 100]


async def test_after_a_restart_nothing_is_deleted_until_every_worker_could_be_heard(rig):
    await start(rig, "old", dropped=100)
    await rig.start()
    await start(rig, "new")
    assert await stored(rig) == {"dropped": 100}
    await wait(rig, 40, "new")
    assert await stored(rig) == {}


@pytest.mark.parametrize("rolling", [True, False])
async def test_naming_an_app_takes_its_schedules_along_and_a_rollback_takes_them_back(rig, rolling):
    await start(rig, "blog", BLOG, digest=998)
    await start(rig, "old", kept=50, dropped=999)
    await wait(rig, 30, "old", "blog")
    if not rolling:
        await stop(rig, "old")
    await start(rig, "new", name="shop", kept=50, added=997)
    assert await conflict(rig, "kept") is None
    await wait(rig, 30, "old", "new", "blog")
    await stop(rig, "old")
    assert await stored(rig) == {"added": 997, "digest": 998, "kept": 50}
    assert await owner(rig, "kept") == "shop"
    await stop(rig, "new")
    await start(rig, "back", kept=50, dropped=999)
    assert await stored(rig) == {"digest": 998, "dropped": 999, "kept": 50}
    await wait(rig, 40, "back", "blog")
    assert await fired(rig) == [50, 100]


async def test_a_name_is_one_app_whatever_its_handlers_and_two_names_are_two(rig):
    await start(rig, "shop", name="shop", invoices=100)
    await start(rig, "twin", name="twin", digest=200)
    await stop(rig, "shop")
    await start(rig, "rewrite", ["other"], name="shop", receipts=300)
    assert await stored(rig) == {"digest": 200, "receipts": 300}


async def test_the_first_app_keeps_a_name_that_two_declare_until_it_drops_it(rig, caplog):
    await start(rig, "shop", SHOP, name="shop", nightly=100)
    await start(rig, "blog", BLOG, name="blog", nightly=200)
    assert "a schedule is in conflict" in caplog.text
    await stop(rig, "shop")
    await wait(rig, 90, "blog")
    assert await stored(rig) == {"nightly": 100}
    assert "blog declares it too" in await conflict(rig, "nightly")
    await start(rig, "shop2", SHOP, name="shop")
    assert await stored(rig) == {"nightly": 200}
    assert await conflict(rig, "nightly") is None


async def test_a_schedule_follows_an_unnamed_app_whose_only_handler_was_renamed(rig):
    await start(rig, "old", ["before"], nightly=100)
    await stop(rig, "old")
    await start(rig, "new", ["after"], nightly=200)
    assert await stored(rig) == {"nightly": 200}


@pytest.mark.parametrize("declared_first", [True, False])
async def test_a_persons_schedule_outlasts_every_deploy_until_it_is_removed(rig, declared_first):
    if declared_first:
        await start(rig, "v1", nightly=100)
    await rig.engine.apply(PutSchedule("nightly", build(ScheduleSpec, **spec(every=999))))
    await stop(rig, "v1")
    for worker, intervals in (("v2", {"nightly": 200}), ("v3", {})):
        await start(rig, worker, **intervals)
        await stop(rig, worker)
    await start(rig, "v4", nightly=400)
    assert await stored(rig) == {"nightly": 999}
    assert "saved by hand" in await conflict(rig, "nightly")
    await rig.engine.apply(DeleteSchedule("nightly"))
    await rig.listen(0)
    assert await stored(rig) == {"nightly": 400}


async def test_old_revisions_are_pruned_but_not_one_that_is_live(rig):
    await start(rig, "straggler", nightly=1)
    for number in range(2, 30):
        await start(rig, f"v{number}", nightly=number)
        await stop(rig, f"v{number - 1}")
    assert len(await rig.engine.database.read(schedules.revisions)) == 21
    await start(rig, "straggler", nightly=1)
    assert await stored(rig) == {"nightly": 29}


def test_an_app_is_announced_by_its_name_and_an_unfit_name_is_refused():
    announced = build_announcement(App(name="shop", namespace="eu"), "tasks", 1)
    assert (announced.app, announced.named) == ("eu/shop", True)
    for unfit in ("", "tasks:app", 7):
        with pytest.raises(ConfigError, match="cannot name an app"):
            App(name=unfit)
