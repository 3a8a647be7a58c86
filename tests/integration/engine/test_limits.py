import pytest

from synthorg.config.routing import RoutingRules
from synthorg.engine.mutations.pause import SetPaused
from synthorg.engine.mutations.workers import Depart
from synthorg.errors import Conflict, InvalidRequest
from synthorg.tasks.protocol import Departure, Report
from synthorg.tasks.submission import OptionChange
from tests.support.engine import code


async def limit(rig, **limits):
    await rig.start(routing={"rate_limits": {"standard": limits}})
    await rig.join(slots=50)


async def start_all(rig):
    """Claim all that is offered, and return when each run begins."""
    starts = []
    while offers := await rig.offers():
        for offer in offers:
            answer = await rig.claim(offer.task.id, generation=offer.generation)
            starts.append(rig.now + answer.task.start_in)
    return starts


async def test_max_concurrent_holds_until_a_run_has_really_stopped(rig):
    await limit(rig, max_concurrent=2)
    ids = await rig.submit_all([{"queue": queue} for queue in "aaab"])
    assert len(await start_all(rig)) == 2
    assert set(rig.leases) == {ids[0], ids[3]}
    await rig.start()
    await rig.join()
    assert (await rig.task(ids[1])).waiting_on.startswith("max_concurrent: tier standard")
    await rig.engine.cancel(ids[0])
    assert await rig.offered() == []
    assert code(await rig.claim(ids[1])) == "over_limit"
    await rig.send(ids[0], "failed")
    assert await rig.offered() == [ids[1]]


async def test_work_held_by_a_limit_holds_up_no_other_queue(rig):
    await rig.start(routing={"queue_limits": {"slow": {"max_concurrent": 1}}})
    await rig.join()
    await rig.submit_all([{"queue": "slow"}] * 100)
    assert len(await start_all(rig)) == 1
    assert [await rig.submit()] == await rig.offered()


async def test_starts_keep_to_the_rate_and_reach_it(rig):
    await limit(rig, per_minute=60, burst=3)
    await rig.submit_all([{}] * 30)
    began, starts = rig.now, []
    while len(starts) < 10:
        starts += await start_all(rig)
        rig.now += rig.engine.ready.select().again_in + 0.001
    assert [at - began for at in starts] == pytest.approx([0, 0, 0, *range(1, 8)], abs=0.001)


async def test_neither_a_restart_nor_a_reload_lets_a_burst_through(rig):
    await limit(rig, per_minute=60, burst=5)
    ids = await rig.submit_all([{}] * 20)
    assert len(await start_all(rig)) == 5
    await rig.start()
    await rig.join(slots=50)
    rig.engine.set_rules(RoutingRules(rate_limits={"standard": {"per_minute": 60, "burst": 9}}))
    assert await start_all(rig) == []
    assert (await rig.task(ids[-1])).waiting_on.startswith("per_minute:")
    rig.now += 2
    assert len(await start_all(rig)) == 2


async def test_retries_that_come_back_together_are_limited_at_the_claim(rig):
    await limit(rig, per_minute=60)
    ids = await rig.submit_all([{}] * 3)
    for wait, task in zip((10, 9, 8), ids, strict=True):
        await rig.offers()
        await rig.run(task, "failed", retry_after=wait)
        rig.now += 1
    await rig.advance(7)
    assert [code(await rig.claim(task)) for task in ids] == [None, "over_limit", "over_limit"]


async def test_tokens_are_charged_by_estimate_and_corrected_by_use(rig):
    await limit(rig, tokens_per_minute=600)
    with pytest.raises(InvalidRequest, match="can never fit"):
        await rig.submit(tokens=601)
    first, second, third = await rig.submit_all([{"tokens": 400}] * 3)
    assert len(await start_all(rig)) == 1
    assert (await rig.task(second)).waiting_on.startswith("tokens_per_minute:")
    await rig.send_all([], [Report(first, rig.leases[first], tokens_used=100)])
    assert await rig.offered() == []
    await rig.send(first, "completed")
    assert len(await start_all(rig)) == 1
    await rig.send_all([], [Report(second, rig.leases[second], tokens_used=700)] * 2)
    rig.now += 59
    assert await rig.offered() == []
    rig.now += 1
    assert await rig.offered() == [third]


async def test_on_limit_dead_letter_sheds_instead(rig):
    await limit(rig, max_concurrent=1, on_limit="dead_letter")
    ids = await rig.submit_all([{}] * 3)
    assert await rig.offered() == ids
    assert [(await rig.claim(task)).message for task in ids] == ["hold", "ack", "ack"]
    assert [each.reason for each in await rig.letters()] == ["rate_limited"] * 2
    assert (await rig.task(ids[1])).attempt == 0


async def test_a_keys_tasks_start_in_order_one_at_a_time_and_block_no_other(rig):
    ids = await rig.submit_all(
        [{"concurrency_key": "k", "priority": each} for each in ("low", "critical", "high")]
    )
    others = await rig.submit_all([{"concurrency_key": "k", "tenant": "t"}, {}])
    assert set(await rig.offered()) == {ids[0], *others}
    assert (await rig.task(ids[1])).waiting_on.startswith("concurrency_key: 'k'")
    assert code(await rig.claim(ids[1])) == "not_claimable"
    await rig.run(ids[0], "queued")
    await rig.start()
    await rig.join()
    assert [task for task in await rig.drain() if task in ids] == ids


async def test_a_key_keeps_its_order_across_handlers_that_were_unknown(rig, monkeypatch):
    monkeypatch.setattr("synthorg.engine.mutations.maintenance_jobs._ROWS_PER_RUN", 2)
    ids = await rig.submit_all([{"name": name, "concurrency_key": "k"} for name in "zaaza"])
    await rig.join(handlers="az")
    assert await rig.drain() == ids


async def test_a_task_starts_when_fewer_than_its_own_limit_run_under_its_key(rig):
    wide = await rig.submit_all([{"concurrency_key": "k", "concurrency_limit": 2}] * 3)
    assert len(await start_all(rig)) == 2
    narrow = await rig.submit(concurrency_key="k")
    await rig.engine.cancel(wide[2])
    await rig.send(wide[0], "completed")
    assert await rig.offered() == []
    await rig.send(wide[1], "completed")
    assert await rig.offered() == [narrow]


@pytest.mark.parametrize("restart", [False, True])
async def test_urgent_work_goes_before_what_is_published_and_a_new_tenant_waits_one_round(
    rig, restart
):
    await rig.submit_all([{"tenant": f"t{n % 50}"} for n in range(300)])
    if restart:
        await rig.start()
        await rig.join()
    window = await rig.offered()
    assert len(window) == 8
    new_tenant, critical = await rig.submit_all([{"tenant": "new"}, {"priority": "critical"}])
    order = await rig.drain()
    assert order[0] == critical
    assert order.index(new_tenant) <= (8 if restart else 50)
    assert len(set(order)) == len(order) == 302


async def test_tasks_that_no_live_worker_can_run_take_no_place_in_the_window(rig):
    await rig.join("gone", handlers=["rare"])
    await rig.engine.apply(Depart("gone", Departure()))
    rare = await rig.submit_all([{"name": "rare"}] * 20)
    assert [await rig.submit()] == await rig.offered()
    assert (await rig.task(rare[0])).waiting_on.startswith("worker:")


async def test_a_pause_stops_claims_and_lasts_through_a_restart(rig):
    task = await rig.submit()
    (offer,) = await rig.offers()
    await rig.engine.apply(SetPaused("default", True))
    answer = await rig.claim(task, generation=offer.generation)
    assert (answer.message, code(answer)) == ("ack", "paused")
    await rig.start()
    await rig.join()
    await rig.advance(7)
    assert await rig.offered() == []
    assert (await rig.task(task)).waiting_on == "paused: queue default is paused"
    (queue,) = await rig.engine.overview.queues()
    assert (queue.paused, queue.depth, queue.oldest_age, queue.slots) == (True, 1, 7, 4)
    await rig.engine.apply(SetPaused("default", False))
    assert await rig.offered() == [task]


async def test_above_a_limit_of_one_a_keys_tasks_go_by_priority(rig):
    keyed = {"concurrency_key": "k", "concurrency_limit": 3}
    low = await rig.submit_all([keyed | {"priority": "low"}] * 20)
    await rig.submit_all([{}] * 20)
    critical = await rig.submit_all([keyed | {"priority": "critical"}] * 4)
    assert (await rig.offered())[:3] == critical[:3]
    assert [code(await rig.claim(each)) for each in critical[:3]] == [None] * 3
    assert code(await rig.claim(low[0])) == "over_limit"
    for each in critical[:3]:
        await rig.send(each, "completed")
    rig.engine.ready.withdraw_all()
    order = await rig.drain()
    assert (order[0], len(order)) == (critical[3], 41)


async def test_a_cancelled_run_cannot_be_deleted_from_under_its_limit(rig):
    first, second = await rig.submit_all([{"concurrency_key": "k"}] * 2)
    await rig.claim(first)
    await rig.engine.cancel(first)
    with pytest.raises(Conflict, match="has not stopped"):
        await rig.engine.delete(first)
    assert await rig.offered() == []
    await rig.send(first, "queued")
    await rig.engine.delete(first)
    assert await rig.offered() == [second]


async def test_under_a_limit_the_order_holds_across_workers_with_different_handlers(rig):
    await rig.start(routing={"queue_limits": {"default": {"max_concurrent": 1}}})
    await rig.join("w", ["job"])
    await rig.join("other", ["rare"])
    await rig.submit_all([{"priority": "low"}] * 5)
    urgent = await rig.submit("rare", priority="critical")
    assert await rig.offered() == [urgent]


async def test_a_backoff_that_is_cut_short_gets_a_new_message(rig):
    task_id = await rig.submit()
    await rig.offered()
    assert (await rig.run(task_id, "failed", retry_after=50)).message == "nak"
    await rig.engine.update(task_id, OptionChange(delay=0))
    assert await rig.offered() == [task_id]


async def test_a_task_names_its_limit_even_before_those_ahead_of_it_go_out(rig):
    await rig.start(routing={"queue_limits": {"default": {"per_minute": 60, "burst": 2}}})
    await rig.join()
    tasks = [await rig.task(each) for each in await rig.submit_all([{}] * 3)]
    assert [task.waiting_on and task.waiting_on[:10] for task in tasks] == [
        None,
        None,
        "per_minute",
    ]
