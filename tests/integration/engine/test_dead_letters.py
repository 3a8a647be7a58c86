import base64
import json

from synthorg.engine.mutations.dead_letters import (
    UNREADABLE,
    PurgeDeadLetters,
    RecordInvalidMessage,
)
from synthorg.engine.mutations.outbox import DeleteOutboxMessages
from synthorg.engine.mutations.submit import CreateTasks
from synthorg.store import dead_letters, outbox
from synthorg.store.dead_letters import DeadLetterQuery
from tests.support.engine import checked, plain


async def pending(rig):
    return await rig.engine.database.read(outbox.pending, 100)


async def test_a_failure_stores_its_letter_and_owes_a_notice_until_that_is_sent(rig):
    task = await rig.submit(args=[1], priority="high", tenant="t")
    await rig.kill(task)
    await rig.start()
    letter = plain(await rig.reads.dead_letter(task))
    given = {"name": "job", "args": [1], "kwargs": {}, "priority": "high", "tenant": "t"}
    assert (letter["reason"], letter["input"]) == ("permanent_error", given)
    (message,) = await pending(rig)
    assert (message.kind, json.loads(message.body)["dead_letter_id"]) == ("dead", letter["id"])
    await rig.engine.apply(DeleteOutboxMessages([message.seq]))
    assert await pending(rig) == []


async def test_a_replay_has_fresh_attempts_goes_through_the_router_and_is_logged(rig):
    task = await rig.submit(max_attempts=1)
    await rig.run(task, "failed")
    await rig.start(routing={"tier_overrides": {"job": "local"}})
    await rig.join()
    await rig.advance(3600)
    assert await rig.replay(task, actor="an\x00a\x01") == [task]
    assert await rig.replay(task) == []
    again = await rig.task(task)
    assert (again.status, again.attempt, again.tier, again.error) == ("queued", 0, "local", None)
    (queue,) = await rig.engine.overview.queues()
    assert queue.oldest_age == 0
    (entry,) = (await rig.reads.replays(10, None)).items
    assert (entry.task_id, entry.actor, entry.reason) == (task, "an\x00a\x01", "max_attempts")
    assert await rig.letters() == []
    assert await rig.drain() == [task]


async def test_letters_are_filtered_counted_and_purged(rig):
    ids = await rig.submit_all([{"queue": queue, "max_attempts": 1} for queue in "aab"])
    await rig.kill(ids[0])
    await rig.run(ids[1], "failed")
    await rig.run(ids[2], "failed")
    assert [each.task_id for each in await rig.letters(queue="a")] == [ids[1], ids[0]]
    counted = await rig.reads.count_dead_letters(DeadLetterQuery())
    assert [(c.reason, c.count) for c in counted.causes] == [
        ("max_attempts", 2),
        ("permanent_error", 1),
    ]
    page = await rig.reads.dead_letters(DeadLetterQuery(), 2, None)
    rest = await rig.reads.dead_letters(DeadLetterQuery(), 2, int(page.next_cursor))
    assert ([each.task_id for each in rest.items], rest.next_cursor) == ([ids[0]], None)
    seqs = await rig.engine.database.read(dead_letters.find, ids[:2])
    assert await rig.engine.apply(PurgeDeadLetters(seqs)) == 2
    assert [each.task_id for each in await rig.letters()] == [ids[2]]
    assert await rig.counts() == {"failed": 3}


async def test_rubbish_is_kept_once_with_its_bytes_and_is_pruned_in_time(rig):
    raw = b'\x00\xff\\"{'
    for _ in range(2):
        await rig.engine.apply(RecordInvalidMessage("stream:7", "a.b", raw, UNREADABLE, "not JSON"))
    (letter,) = await rig.letters()
    assert base64.b64decode(letter.raw_base64) == raw
    assert [each.code for each in await rig.replay(letter.id)] == ["not_replayable"]
    await rig.advance(31 * 86400)
    assert await rig.letters() == []


async def test_a_refused_submission_is_replayed_once_the_rules_allow_it(rig):
    raw = b'{"task_id": "t", "worker_type": "job", "payload": {"a": 1}, "model_tier": "gpu"}'
    await rig.engine.apply(
        RecordInvalidMessage("stream:1", "in", raw, "unknown_tier", "?", task_id="t")
    )
    assert [each.code for each in await rig.replay("t")] == ["unknown_tier"]
    await rig.start(routing={"tiers": ["standard", "gpu"]})
    assert await rig.replay("t") == ["t"]
    assert plain(await rig.task("t"))["kwargs"] == {"a": 1}


async def test_a_task_from_the_broker_owes_its_result_or_its_address(rig):
    await rig.engine.apply(CreateTasks([checked(id="s"), checked(id="l")], publish_result=True))
    await rig.run("s", result=7)
    await rig.run("l", result="x" * 600_000)
    small, large = (json.loads(message.body) for message in await pending(rig))
    assert (small["status"], small["result"]) == ("completed", 7)
    assert ("result" in large, large["url"]) == (False, "/api/v1/tasks/l")
