"""A handler's options and arguments while its workers differ; on both databases."""

from synthorg.engine.mutations.workers import Depart
from synthorg.tasks.protocol import Departure
from tests.support.engine import code

UNFIT = {"reason": "invalid_arguments", "permanent": True, "error": "no such parameter"}


def declared(*parameters, **options):
    schema = {"properties": {name: {} for name in parameters}}
    return [{"name": "send", "options": options, "schema": schema}]


async def leave(rig, worker):
    await rig.engine.apply(Depart(worker, Departure()))
    await rig.run_maintenance()


def shown(rig):
    return next(each for each in rig.engine.overview.handlers() if each.name == "send")


async def attempts_of_a_new_task(rig):
    return (await rig.task(await rig.submit("send"))).max_attempts


async def test_options_follow_the_workers_that_are_live(rig):
    await rig.join("old", declared(max_attempts=2))
    await rig.join("new", declared(max_attempts=5))
    assert await attempts_of_a_new_task(rig) == 5
    await leave(rig, "new")
    assert await attempts_of_a_new_task(rig) == 2
    await rig.start()
    assert await attempts_of_a_new_task(rig) == 2


async def test_a_disagreement_is_shown_while_it_lasts(rig, caplog):
    await rig.join("old", declared(timeout=30))
    await rig.join("new", declared(timeout=60))
    assert shown(rig).disagreement == "timeout is 30 and 60, and new tasks get 60"
    assert [(each.options.timeout, each.workers) for each in shown(rig).versions] == [
        (30, 1),
        (60, 1),
    ]
    assert "workers disagree" in caplog.text
    await leave(rig, "old")
    assert shown(rig).disagreement is None


async def test_at_most_once_wins_over_a_newer_worker(rig):
    await rig.join("old", declared(max_attempts=1))
    await rig.join("new", declared(max_attempts=5))
    assert await attempts_of_a_new_task(rig) == 1


async def test_a_waiting_task_runs_no_more_often_than_the_live_code_allows(rig):
    await rig.join("old", declared(max_attempts=5))
    fresh, retried, asked = await rig.submit_all(
        [{"name": "send"}] * 2 + [{"name": "send", "max_attempts": 4}]
    )
    await rig.claim(retried, worker_id="old")
    await rig.send(retried, "failed", worker_id="old", retry_after=0)
    await leave(rig, "old")
    await rig.join("new", declared(max_attempts=1))
    assert (await rig.claim(fresh, worker_id="new")).task.max_attempts == 1
    assert (await rig.claim(asked, worker_id="new")).task.max_attempts == 4
    assert code(await rig.claim(retried, worker_id="new")) == "not_claimable"
    assert (await rig.task(retried)).reason == "max_attempts"


async def test_a_task_that_one_version_refuses_goes_to_another_with_its_attempt_unused(rig):
    await rig.join("old", declared("to"), takes=True)
    await rig.join("new", declared("to", "cc"), takes=True)
    task = await rig.submit("send", max_attempts=1)
    assert await rig.take(1, worker="old") == [task]
    await rig.send(task, "failed", worker_id="old", **UNFIT)
    await rig.start()
    await rig.join("old", declared("to"), takes=True)
    assert await rig.take(1, worker="old") == []
    assert "that its arguments fit" in (await rig.task(task)).waiting_on
    await rig.join("new", declared("to", "cc"), takes=True)
    assert await rig.take(1, worker="new") == [task]
    assert (await rig.task(task)).attempt == 1


async def test_a_task_that_every_version_refuses_fails_once(rig):
    await rig.join("old", declared("to"), takes=True)
    await rig.join("new", declared("to", "cc"), takes=True)
    task = await rig.submit("send")
    for worker in ("new", "old"):
        assert await rig.take(1, worker=worker) == [task]
        await rig.send(task, "failed", worker_id=worker, **UNFIT)
    view = await rig.task(task)
    assert (view.status, view.reason, view.attempt) == ("failed", "invalid_arguments", 1)


async def test_a_handler_is_forgotten_once_it_has_neither_workers_nor_tasks(rig):
    await rig.join("gone", ["unused", "used"])
    await rig.submit("used")
    await leave(rig, "gone")
    await rig.advance(31 * 86400)
    assert [each.name for each in rig.engine.overview.handlers()] == ["job", "used"]
    await rig.start()
    assert [each.name for each in rig.engine.overview.handlers()] == ["job", "used"]
