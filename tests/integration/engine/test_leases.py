import asyncio

import pytest

from synthorg.engine.mutations.workers import Depart
from synthorg.errors import InvalidRequest
from synthorg.tasks.protocol import Departure, Heartbeat, Report
from synthorg.tasks.views import Progress
from tests.support.engine import code, plain


def beat(rig, *tasks):
    return rig.engine.heartbeat("w", Heartbeat([(task, rig.leases[task]) for task in tasks]))


async def test_a_duplicate_delivery_starts_no_second_run(rig):
    task = await rig.submit()
    (offer,) = await rig.offers()
    answers = await asyncio.gather(*(rig.claim(task, generation=offer.generation) for _ in "abc"))
    assert [each.message for each in answers] == ["hold", "ack", "ack"]
    assert (await rig.task(task)).attempt == 1
    assert await rig.offered() == []


async def test_repeating_a_claim_or_an_outcome_is_harmless_even_after_a_restart(rig):
    task = await rig.submit()
    for _ in range(2):
        assert (await rig.claim(task, lease="mine")).task.attempt == 1
        await rig.start()
    for result in (1, 2):
        answer = await rig.send(task, "completed", result=result)
        assert (answer.status, code(answer)) == ("completed", None)
        await rig.start()
    assert plain(await rig.task(task))["result"] == 1
    assert await rig.history(task) == ["submitted", "started", "completed"]


async def test_a_frozen_workers_outcome_is_refused_and_its_successors_stands(rig):
    task = await rig.submit()
    await rig.claim(task, lease="old")
    await rig.listen(30)
    assert (await rig.task(task)).error.type == "LeaseExpired"
    assert beat(rig, task).revoked == ["old"]
    assert code(await rig.claim(task, lease="old")) == "stale_lease"
    await rig.claim(task, lease="new")
    late = await rig.send(task, "completed", lease="old", result="old")
    assert (late.refusal.status, code(late)) == (409, "stale_lease")
    await rig.send(task, "completed", result="new")
    assert plain(await rig.task(task))["result"] == "new"


async def test_a_heartbeat_renews_only_the_leases_that_it_lists(rig):
    listed, forgotten = await rig.submit_all([{}, {"max_attempts": 1}])
    await rig.claim(listed)
    await rig.claim(forgotten)
    for _ in range(8):
        await rig.listen(20)
        assert beat(rig, listed).known
    assert ((await rig.task(listed)).status, (await rig.task(listed)).attempt) == ("running", 1)
    assert [(each.task_id, each.reason) for each in await rig.letters()] == [
        (forgotten, "lease_expired")
    ]


async def test_no_lease_expires_for_time_in_which_nobody_could_be_heard(rig):
    task = await rig.submit()
    await rig.claim(task)
    await rig.listen(20)
    await rig.advance(3600)
    await rig.start()
    await rig.listen(29)
    assert await rig.status(task) == "running"
    await rig.listen(1)
    assert await rig.status(task) == "queued"


async def test_a_failure_is_nakked_with_growing_backoff_until_the_last_attempt(rig):
    task = await rig.submit(backoff=10)
    (offer,) = await rig.offers()
    for shortest in (10, 20):
        await rig.claim(task, generation=offer.generation)
        answer = await rig.send(task, "failed", error="boom")
        assert answer.message == "nak"
        assert shortest <= answer.delay <= shortest * 1.25
        early = await rig.claim(task, generation=offer.generation)
        assert (early.message, code(early)) == ("nak", "too_early")
        await rig.advance(answer.delay + 0.001)
        assert await rig.offered() == []
    await rig.claim(task, generation=offer.generation)
    answer = await rig.send(task, "failed", error={"type": "Boom", "traceback": "line 1"})
    assert (answer.message, answer.status) == ("ack", "failed")
    (letter,) = await rig.letters()
    assert (letter.reason, letter.error.traceback) == ("max_attempts", "line 1")


async def test_a_long_wait_is_acked_and_published_again_when_due(rig):
    task = await rig.submit()
    (first,) = await rig.offers()
    assert (await rig.run(task, "failed", retry_after=61)).message == "ack"
    await rig.advance(61)
    (second,) = await rig.offers()
    assert code(await rig.claim(task, generation=first.generation)) == "stale_message"
    assert (await rig.claim(task, generation=second.generation)).task.attempt == 2


async def test_tasks_in_backoff_do_not_delay_a_fresh_one(rig):
    await rig.submit_all([{}] * 40)
    messages = []
    while ids := await rig.offered():
        for task in ids:
            messages.append((await rig.run(task, "failed", retry_after=30)).message)
            rig.now += 0.5
    assert (messages.count("nak"), len(messages)) == (8, 40)
    assert [await rig.submit()] == await rig.offered()


async def test_a_hand_back_is_forgiven_except_at_one_attempt(rig):
    twice, once = await rig.submit_all([{"max_attempts": 2}, {"max_attempts": 1}])
    for _ in range(3):
        assert (await rig.run(twice, "queued")).status == "queued"
    assert (await rig.run(twice, "failed")).status == "retrying"
    await rig.run(once, "queued")
    assert (await rig.task(once)).reason == "worker_stopped"


async def test_a_crash_retries_its_tasks_at_once_and_apart_or_fails_them_on_the_last_attempt(rig):
    again, last, late = await rig.submit_all([{}, {"max_attempts": 1}, {}])
    await rig.claim(again)
    crash = Depart("w", Departure(crashed=True, detail="was killed by SIGKILL"))

    async def depart():
        return await rig.engine.apply(crash)

    assert (await asyncio.gather(rig.claim(last), depart()))[1] == 2
    assert code(await rig.claim(late)) == "unknown_worker"
    assert "SIGKILL" in (await rig.task(last)).error.message
    assert [each.reason for each in await rig.letters()] == ["worker_lost"]
    await rig.join("next")
    assert await rig.offered() == [again, late]
    assert (await rig.claim(again, worker_id="next")).task.isolate


async def test_a_worker_without_the_handler_uses_no_attempt(rig):
    await rig.join("other", handlers=["else"])
    task = await rig.submit()
    (offer,) = await rig.offers()
    answer = await rig.claim(task, worker_id="other", generation=offer.generation)
    assert (answer.message, code(answer)) == ("nak", "no_handler")
    assert (await rig.claim(task, generation=offer.generation)).task.attempt == 1


async def test_a_cancelled_run_is_told_and_its_result_is_not_kept(rig):
    task = await rig.submit()
    await rig.claim(task, lease="mine")
    await rig.engine.cancel(task)
    await rig.start()
    assert beat(rig, task).cancelled == ["mine"]
    assert code(await rig.send(task, "completed", result=1)) == "task_cancelled"
    assert rig.engine.overview.leased_tasks() == []
    assert ((await rig.task(task)).status, (await rig.task(task)).result) == ("cancelled", None)


async def test_a_result_that_cannot_be_stored_spoils_no_other_outcome(rig):
    big, fine = await rig.submit_all([{}, {}])
    await rig.claim(big)
    await rig.claim(fine)
    refused, unknown, stored = await rig.send_all(
        [
            rig.transition(big, "completed", result="x" * 2**22),
            rig.transition("nobody", "completed", lease="x"),
            rig.transition(fine, "completed"),
        ]
    )
    assert (refused.refusal.status, refused.message) == (413, "hold")
    assert (unknown.refusal.status, stored.status) == (404, "completed")
    assert (await rig.send(big, "failed", permanent=True)).status == "failed"


async def test_progress_is_taken_only_from_the_lease_holder(rig):
    task = await rig.submit()
    await rig.claim(task, lease="mine")
    reports = [Report(task, "mine", Progress(0.5, "half")), Report(task, "old", Progress(0.9))]
    await rig.send_all([], reports)
    assert (await rig.task(task)).progress == Progress(0.5, "half")


async def test_an_unclaimed_message_is_overdue_only_while_a_slot_is_free(rig):
    await rig.join(slots=1)
    first, second = await rig.submit_all([{}, {}])
    await rig.offers()
    await rig.claim(first)
    for seconds in (0, 100):
        rig.now += seconds
        assert rig.engine.ready.withdraw_overdue(5) == []
    await rig.send(first, "completed")
    rig.now += 5
    rig.engine.ready.withdraw_overdue(5)
    assert await rig.offered() == [second]


async def test_a_worker_that_is_newer_or_names_an_unknown_tier_is_refused(rig):
    with pytest.raises(InvalidRequest, match="upgrade the server"):
        await rig.join(protocol=99)
    with pytest.raises(InvalidRequest, match=r"handlers\.x\.tier"):
        await rig.join(handlers=[{"name": "x", "options": {"tier": "gpu"}}])
