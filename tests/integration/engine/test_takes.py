"""A worker takes whichever tasks are next, with no message for each; on both databases."""

import pytest

from synthorg.engine.mutations.pause import SetPaused
from synthorg.engine.mutations.workers import Depart
from synthorg.errors import Unavailable
from synthorg.store import events
from synthorg.tasks.protocol import Departure, Heartbeat
from tests.support.engine import code


@pytest.fixture
async def rig(rig):
    await rig.join(takes=True)
    return rig


async def test_a_backlog_needs_only_a_few_messages(rig):
    ids = await rig.submit_all([{}] * 500)
    assert await rig.offered() == ids[:4]
    assert await rig.take(4, 496) == ids
    assert await rig.offered() == []


async def test_a_critical_task_takes_the_next_slot_whatever_ran_before(rig):
    low = await rig.submit_all([{"priority": "low"}] * 300)
    assert await rig.take(4, 200) == low[:204]
    await rig.offers()
    critical = await rig.submit(priority="critical", queue="other")
    assert await rig.take(1, outcomes=[rig.transition(low[0], "completed")]) == [critical]


async def test_any_number_of_queues_costs_a_worker_one_lane(rig):
    ids = await rig.submit_all([{"queue": f"q{n}"} for n in range(500)])
    assert {offer.lane for offer in await rig.offers()} == {("default", "standard")}
    assert rig.engine.ready.take_lane_changes() == {("default", "standard")}
    assert sorted(await rig.take(4, 1000)) == sorted(ids)


async def test_a_worker_that_does_not_take_pulls_from_a_bounded_number_of_lanes(rig):
    await rig.engine.apply(Depart("w", Departure()))
    await rig.join("plain", slots=50)
    await rig.submit_all([{"queue": f"q{n}"} for n in range(100)])
    offers = await rig.offers()
    assert (len(offers), len({offer.lane for offer in offers})) == (100, 16)


async def test_workers_with_other_handlers_get_their_messages_on_other_lanes(rig):
    await rig.join("other", handlers=["rare"], takes=True)
    await rig.submit_all([{}, {"name": "rare"}])
    assert len({offer.lane for offer in await rig.offers()}) == 2


@pytest.mark.parametrize("restart", [False, True])
async def test_a_take_whose_answer_was_lost_gives_the_same_tasks(rig, restart):
    ids = await rig.submit_all([{}] * 20)
    take = rig.next_take(2, 10)
    assert await rig.take(0, again=take) == ids[:12]
    if restart:
        await rig.start()
        await rig.join(takes=True)
    assert await rig.take(0, again=take) == ids[:12]
    assert await rig.counts() == {"running": 12, "queued": 8}


async def test_a_late_copy_of_a_take_wins_nothing(rig):
    early, late = rig.next_take(4), rig.next_take(4)
    for take in (early, late):
        assert await rig.take(0, again=take) == []
    task = await rig.submit()
    for take in (early, late):
        assert await rig.take(0, again=take) == []
    assert await rig.take(4) == [task]


async def test_a_take_that_is_not_committed_leaves_its_tasks_in_order(rig, monkeypatch):
    ids = await rig.submit_all([{}] * 10)
    await rig.start()
    await rig.join(takes=True)

    async def fail():
        raise Unavailable("the disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(rig.engine.database, "commit", fail)
        with pytest.raises(Unavailable):
            await rig.take(4)
    assert await rig.take(20) == ids


@pytest.mark.parametrize(
    "fields",
    [{"max_attempts": 1}, {"concurrency_key": "k"}, {"queue": "limited"}, {"name": "long"}],
    ids=str,
)
async def test_some_tasks_are_only_taken_for_a_free_slot(rig, fields):
    await rig.start(routing={"queue_limits": {"limited": {"max_concurrent": 5}}})
    await rig.join(handlers=["job", "long"], takes=True)
    task = await rig.submit(**fields)
    assert await rig.take(0, 10) == []
    assert await rig.take(1, 10) == [task]


async def test_takes_keep_within_a_limit_and_another_group_gets_its_turn(rig):
    await rig.start(routing={"rate_limits": {"standard": {"max_concurrent": 1}}})
    await rig.join(takes=True)
    await rig.join("other", handlers=["rare"], takes=True)
    first, rare, _ = await rig.submit_all([{}, {"name": "rare"}, {}])
    assert await rig.take(4) == [first]
    assert await rig.take(4, outcomes=[rig.transition(first, "completed")]) == []
    assert await rig.offered() == [rare]


async def test_a_task_that_is_given_back_unstarted_is_as_it_was(rig):
    task = await rig.submit()
    await rig.take(0, 1)
    await rig.send(task, "queued", started=False)
    view = await rig.task(task)
    assert (view.status, view.attempt, view.started_at) == ("queued", 0, None)
    assert await rig.take(0, 1) == [task]


async def test_when_a_host_dies_only_the_tasks_that_began_use_an_attempt(rig):
    in_slot, begun, waiting = await rig.submit_all([{}] * 3)
    await rig.take(1, 2)
    leases = [(each, rig.leases[each]) for each in (in_slot, begun, waiting)]
    rig.engine.heartbeat("w", Heartbeat(leases, unstarted=[waiting]))
    await rig.listen(31)
    assert [(await rig.task(each)).attempt for each in (in_slot, begun, waiting)] == [1, 1, 0]
    await rig.join(takes=True)
    assert await rig.take(0, 10) == []


async def test_an_unanswered_take_keeps_its_leases_and_costs_nothing_if_its_process_dies(rig):
    task = await rig.submit(max_attempts=1)
    await rig.take(0, again=(take := rig.next_take(1)))
    for _ in range(3):
        rig.engine.heartbeat("w", Heartbeat(takes=[take.token]))
        await rig.listen(20)
    assert await rig.status(task) == "running"
    await rig.engine.apply(Depart("w", Departure(crashed=True, unanswered=[take.token])))
    view = await rig.task(task)
    assert (view.status, view.attempt) == ("queued", 0)


async def test_one_answer_holds_a_bounded_size_of_arguments(rig):
    ids = await rig.submit_all([{"args": ["x" * 3 * 2**20]}] * 5)
    assert await rig.take(200) == ids[:2]
    answers = await rig.send_all([rig.transition(i, "running", lease=i) for i in ids[2:]])
    assert [(each.message, code(each)) for each in answers[1:]] == [
        ("hold", None),
        ("nak", "too_large_to_send"),
    ]


async def test_shared_events_read_as_each_tasks_own_also_after_some_are_deleted(rig):
    ids = await rig.submit_all([{}] * 5)
    await rig.take(5)
    await rig.send_all([rig.transition(each, "completed") for each in ids])
    await rig.engine.delete(ids[1])
    feed = await rig.engine.database.read(events.events_after, 0, 100)
    kept = [ids[0], *ids[2:]]
    types = ("submitted", "started", "completed")
    assert [(task, event.type) for task, event in feed] == [(i, t) for t in types for i in kept]
    assert await rig.engine.database.read(events.events_after, feed[4][1].id, 2) == feed[5:7]
    for task in kept:
        history = (await rig.reads.events(task, 10, None)).items[::-1]
        assert [each.id for each in history] == [event.id for i, event in feed if i == task]
    for task in kept:
        await rig.engine.delete(task)
    assert await rig.engine.database.read(lambda sql: list(sql.rows("SELECT id FROM events"))) == []


async def test_a_paused_task_holds_no_place_under_its_key(rig):
    keyed = {"concurrency_key": "k"}
    first, second, elsewhere = await rig.submit_all([keyed | {"queue": "p"}] * 2 + [keyed])
    await rig.engine.apply(SetPaused("p", True))
    third = await rig.submit(queue="p", **keyed)
    assert (await rig.task(first)).waiting_on.startswith("paused:")
    assert await rig.drain() == [elsewhere]
    await rig.engine.apply(SetPaused("p", False))
    assert await rig.drain() == [first, second, third]


async def test_a_flood_of_due_tasks_does_not_hold_up_another_queue(rig, monkeypatch):
    monkeypatch.setattr("synthorg.engine.mutations.maintenance_jobs._ROWS_PER_RUN", 5)
    await rig.submit_all([{"delay": 10}] * 50)
    other = await rig.submit(delay=11, queue="other")
    rig.now += 12
    await rig.engine.maintenance.run_due()
    assert await rig.status(other) == "queued"
    assert (await rig.counts())["waiting"] == 45


async def test_one_handlers_held_tasks_do_not_hold_up_another_handler(rig, monkeypatch):
    monkeypatch.setattr("synthorg.engine.mutations.maintenance_jobs._ROWS_PER_RUN", 5)
    await rig.submit_all([{"name": "many"}] * 50)
    one = await rig.submit("one")
    await rig.announce("late", handlers=["many", "one"])
    assert await rig.status(await rig.submit()) == "queued"
    await rig.engine.maintenance.run_due()
    assert await rig.status(one) == "queued"


async def test_waiting_on_names_the_rate_when_that_is_the_brake(rig):
    limit = {"max_concurrent": 12, "per_minute": 60, "burst": 5}
    await rig.start(routing={"rate_limits": {"standard": limit}})
    await rig.join(slots=32, takes=True)
    ids = await rig.submit_all([{}] * 40)
    assert await rig.take(32) == ids[:5]
    for seconds in (0, 1):
        await rig.advance(seconds)
        assert (await rig.task(ids[30])).waiting_on.startswith("per_minute:")


async def test_a_stall_shows_until_something_starts(rig, caplog):
    task = await rig.submit()
    rig.engine.ready.note_queue_error("the broker refused: no space")
    rig.engine.maintenance.check_stalls(4)
    assert (await rig.task(task)).waiting_on is None
    rig.engine.maintenance.check_stalls(2)
    assert (await rig.task(task)).waiting_on == f"stalled: {rig.engine.overview.stall()}"
    assert "the broker refused: no space" in caplog.text
    await rig.take(1)
    assert rig.engine.overview.stall() is None


async def test_a_task_that_comes_due_during_a_flood_goes_out_with_the_next_run(rig, monkeypatch):
    monkeypatch.setattr("synthorg.engine.mutations.maintenance_jobs._ROWS_PER_RUN", 5)
    await rig.submit_all([{"delay": 10}] * 50)
    other = await rig.submit(delay=13, queue="other")
    for seconds, status in ((12, "waiting"), (2, "queued")):
        rig.now += seconds
        await rig.engine.maintenance.run_due()
        assert await rig.status(other) == status


async def test_only_a_worker_that_has_caught_up_waits_for_a_stream_to_gather(rig, monkeypatch):
    ids = await rig.submit_all([{}] * 5)
    monkeypatch.setattr(rig.engine.ready.pacing, "pause", lambda _now: 0.01)
    assert [await rig.take(4), await rig.take(4)] == [ids[:4], ids[4:]]
    later = await rig.submit()
    assert await rig.take(4) == []
    assert await rig.offered() == [later]


async def test_among_many_queues_short_tasks_go_a_few_to_a_turn_and_others_singly(rig, monkeypatch):
    monkeypatch.setattr("synthorg.dispatch.selection._MANY_SUB_QUEUES", 2)
    ids = await rig.submit_all([{"queue": queue} for queue in "abc" for _ in range(10)])
    queue_of = {task_id: "abc"[n // 10] for n, task_id in enumerate(ids)}
    assert "".join(map(queue_of.get, await rig.take(3, 12))) == "abc" + "aaaabbbbcccc"


async def test_tasks_that_were_taken_ahead_are_not_counted_as_busy_slots(rig):
    await rig.submit_all([{}] * 50)
    assert len(await rig.take(4, 40)) == 44
    overview = rig.engine.overview
    assert (overview.load().busy_slots, overview.workers()[0].running) == (4, 4)


async def test_what_an_abandoned_take_took_ahead_goes_back_at_once_with_no_attempt(rig):
    ids = await rig.submit_all([{}] * 5)
    take = rig.next_take(2, 10)
    assert await rig.take(0, again=take) == ids
    rig.engine.heartbeat("w", Heartbeat(takes=[take.token], abandoned=[take.token]))
    await rig.engine.maintenance.check_workers(0)
    tasks = [await rig.reads.task(each) for each in ids]
    assert [(t.status, t.attempt) for t in tasks] == [("running", 1)] * 2 + [("queued", 0)] * 3


async def test_a_take_whose_commit_only_seemed_to_fail_gives_the_same_tasks(rig, monkeypatch):
    ids = await rig.submit_all([{}] * 6)
    assert await rig.take(2) == ids[:2]
    take, commit = rig.next_take(2, 0), rig.engine.database.commit

    async def lose_the_answer():
        await commit()
        monkeypatch.undo()
        raise Unavailable("the connection was lost")

    monkeypatch.setattr(rig.engine.database, "commit", lose_the_answer)
    with pytest.raises(Unavailable):
        await rig.take(0, again=take)
    assert await rig.take(0, again=take) == ids[2:4]
    assert (await rig.counts())["running"] == 4
