"""A producer as a user of the first release wrote it. Do not adapt it to later code."""

import asyncio
from datetime import UTC, datetime

import shop
from shop import BILL, RECEIPT, add, app, bill, echo, flaky, hold, needs, parent, total

from synthorg import AsyncClient, Client, Conflict, NotFound, TaskCancelled, TaskFailed

AWKWARD = {"text": 'nul \x00 "☃" 🎉\n', "big": 2**80, "small": 1e-7, "nested": [[], {}, None, True]}


def raised(kind, function, *arguments):
    try:
        function(*arguments)
    except kind as error:
        return error
    raise AssertionError(f"{function} did not raise {kind}")


def submit_everything():
    """Give each task an id or a key, so that a second call makes nothing new."""
    far = datetime(2100, 1, 1, tzinfo=UTC)
    keyed = {"queue": "paused", "concurrency_key": "account", "tenant": "acme"}
    handles = [
        add.options(id="done").submit(1, 2),
        echo.options(id="awkward", metadata=AWKWARD, tier="local").submit(AWKWARD),
        bill.options(id="typed").submit(*BILL),
        flaky.options(id="retried", tokens=5).submit(),
        flaky.options(id="retrying", max_attempts=5).submit(after=86400),
        parent.options(id="running").submit("gate"),
        needs.options(id="exhausted", max_attempts=2, backoff=0.01).submit("stock"),
        needs.options(id="permanent").submit("stock", permanent=True),
        needs.options(id="replayed", max_attempts=1).submit("licence"),
        needs.options(id="purged", max_attempts=1).submit("stock"),
        shop.sleep.options(id="timed-out", timeout=0.05, max_attempts=1).submit(),
        echo.options(id="dependency-failed", depends_on=["exhausted"]).submit("revived"),
        add.options(id="cancelled", delay=86400).submit(0, 0),
        add.options(id="delayed", delay=86400, priority="low").submit(3, 4),
        add.options(id="dated", run_at=far).submit(5, 6),
        total.options(id="summed", depends_on=["done", "retried"]).submit(),
        total.options(id="dependent", depends_on=["delayed", "done", "dated"]).submit(),
        bill.options(id="typed-queued", queue="paused").submit(*BILL),
        hold.options(id="key-first", **keyed).submit("key"),
        hold.options(id="key-second", priority="critical", **keyed).submit("key"),
        *(add.options(id=f"metered-{n}", queue="metered").submit(n, n) for n in range(3)),
        app.client.submit("add", ["one", 2], id="invalid"),
        app.client.submit("no_such_handler", id="unhandled"),
    ]
    by_key = [
        bill.options(idempotency_key="order-7", tenant=tenant).submit(*BILL)
        for tenant in (None, "acme", "globex")
    ]
    return {"by_id": [each.id for each in handles], "by_key": [each.id for each in by_key]}


def read_receipts(*ids):
    return [bill.handle(each).result(60) == RECEIPT for each in ids]


def use_the_client():
    """Make every call of the client, which raises if it cannot read an answer."""
    client = Client()
    assert bill.submit(*BILL).result(60) == RECEIPT
    assert echo.submit(AWKWARD).result(60) == AWKWARD
    assert [each.result(60) for each in add.submit_many([(1, 2), {"a": 3, "b": 4}])] == [3, 7]
    assert asyncio.run(_add_later()) == [3, 7]

    summed = app.fan_out([add.prepare(n, n) for n in range(3)], then=total.prepare())
    assert summed.result(60) == 6
    assert len(client.graph(summed.id).tasks) == 4
    assert [each.id for each in client.search(q=summed.id).items] == [summed.id]

    retried = flaky.submit()
    assert retried.result(60) == 2
    assert [step.name for step in client.steps(retried.id).items] == ["pay"]
    history = [event.type for event in reversed(client.events(retried.id).items)]
    assert history == [
        "submitted",
        "started",
        "step",
        "retrying",
        "queued",
        "started",
        "completed",
    ], history
    assert next(client.follow_events(after=0)).type == "submitted"

    once = add.options(idempotency_key=summed.id, delay=3600)
    delayed = once.submit(1, 1)
    assert once.submit(1, 1).id == delayed.id
    assert raised(Conflict, once.submit, 1, 2).code == "idempotency_conflict"
    assert client.update(delayed.id, priority="high").priority == "high"
    assert delayed.cancel().status == "cancelled"
    raised(TaskCancelled, delayed.result, 60)
    client.delete(delayed.id)
    assert raised(NotFound, client.get, delayed.id).code == "task_not_found"

    failed = needs.submit("nothing", permanent=True)
    raised(TaskFailed, failed.result, 60)
    assert client.dead_letter(failed.id).reason == "permanent_error"
    assert len(client.dead_letters(task_id=failed.id).items) == 1
    assert client.count_dead_letters(task_id=failed.id).count == 1
    client.replay(failed.id, actor="ana")
    raised(TaskFailed, client.handle(failed.id).result, 60)
    assert client.replay_many([failed.id]).replayed == 1
    raised(TaskFailed, client.handle(failed.id).result, 60)
    assert client.replays().items[0].task_id == failed.id
    assert client.purge([failed.id]) == 1

    assert client.pause("held").paused
    held = client.submit("add", [1, 1], queue="held")
    assert held.id in [task.id for task in client.tasks(queue="held", status="queued").items]
    assert client.cancel_many([held.id]) == 1
    assert not client.resume("held").paused

    spec = {"task": {"name": "add", "args": [1, 1]}, "cron": "@yearly"}
    assert client.put_schedule("yearly", spec).next_times == client.schedule("yearly").next_times
    client.delete_schedule("yearly")
    assert "leap-day" in [each.name for each in client.schedules().items]

    assert client.stats().tasks["completed"] > 0
    assert "default" in [each.name for each in client.queues().items]
    assert "standard" in [each.name for each in client.tiers().items]
    assert "add" in [each.name for each in client.handlers().items]
    assert "add" in client.workers().items[0].handlers
    assert client.agents().items == []
    client.connection()
    return "done"


async def _add_later():
    async with AsyncClient() as client:
        handles = [await add.asubmit(1, 2), await client.submit("add", [3, 4])]
        return [await each.aresult(60) for each in handles]
