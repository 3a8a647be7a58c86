"""Apps, handles and clients against a real server and a real worker."""

import asyncio
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from synthorg import (
    AsyncClient,
    Client,
    Conflict,
    Forbidden,
    InvalidRequest,
    NotFound,
    TaskCancelled,
    TaskFailed,
    Unauthorized,
)
from synthorg.config import load_settings
from tests.support.apps.typed import (
    Invoice,
    add,
    app,
    double,
    parent,
    refuse,
    relay,
    total,
    wait_at,
)


@pytest.fixture(autouse=True)
def _configured(server):
    app.configure(load_settings())


def test_rich_values_go_there_and_back():
    due = datetime(2030, 1, 2, tzinfo=UTC)
    handle = double.submit(Invoice(total=Decimal("1.10"), due=due))
    assert handle.result(60) == Invoice(total=Decimal("2.20"), due=due)
    assert double.handle(handle.id).result(0).total == Decimal("2.20")
    assert Client().handle(handle.id).result(0)["total"] == "2.20"


def test_arguments_that_do_not_fit_fail_the_task_once():
    with pytest.raises(TaskFailed, match="b: expected `int`") as raised:
        add.submit(1, "x").result(60)
    assert raised.value.task.attempt == 1


async def test_a_handle_tells_of_failure_and_then_of_the_replay(tmp_path):
    handle = refuse.submit("not yet", unless=str(tmp_path / "mended"))
    with pytest.raises(TaskFailed, match="not yet"):
        await handle.aresult(60)
    with pytest.raises(TaskFailed, match="not yet"):
        handle.result(60)
    (tmp_path / "mended").touch()
    await AsyncClient().replay(handle.id, actor="Zoë")
    assert await handle.aresult(60) == "not yet"
    assert "Zo" in Client().replays().items[0].actor


def test_a_timeout_an_edit_a_cancel_and_a_delete():
    handle, client = add.options(delay=3600).submit(1, 2), Client()
    with pytest.raises(TimeoutError):
        handle.result(0.05)
    assert client.update(handle.id, priority="high").priority == handle.get().priority == "high"
    assert handle.cancel().status == "cancelled"
    with pytest.raises(TaskCancelled):
        handle.result()
    assert client.events(handle.id).items[0].status == "cancelled"
    client.delete(handle.id)
    with pytest.raises(NotFound):
        handle.result()


async def test_an_unknown_task_fails_only_its_own_waiter():
    client = AsyncClient()
    handles = [client.handle("nobody"), await client.submit("add", [1, 2])]
    missing, found = await asyncio.gather(*(h.aresult(60) for h in handles), return_exceptions=True)
    assert (type(missing), found) == (NotFound, 3)


def test_many_results_arrive_in_order():
    handles = add.submit_many((n, 1) for n in range(500))
    assert [handle.result(60) for handle in handles] == list(range(1, 501))


async def test_concurrent_submissions_fail_alone(tmp_path):
    first = add.options(idempotency_key="taken").submit(0, 0)
    slow, bad_tier, clash, repeat, *good = await asyncio.gather(
        wait_at.asubmit(str(tmp_path / "gate")),
        add.options(tier="nowhere").asubmit(1, 1),
        add.options(idempotency_key="taken").asubmit(1, 1),
        add.options(idempotency_key="taken").asubmit(0, 0),
        *(add.asubmit(n, n) for n in range(200)),
        return_exceptions=True,
    )
    assert (type(bad_tier), bad_tier.field, type(clash)) == (InvalidRequest, "tier", Conflict)
    assert repeat.id == first.id
    held = asyncio.ensure_future(slow.aresult(60))
    assert await asyncio.gather(*(each.aresult(60) for each in good)) == list(range(0, 400, 2))
    assert not held.done()
    (tmp_path / "gate").touch()
    assert await held == str(tmp_path / "gate")


async def test_chains_and_fan_outs():
    assert app.chain(add.prepare(1, 2), total.prepare(10), total.prepare(100)).result(60) == 113
    summed = await app.afan_out([add.prepare(n, 0) for n in range(20)], then=total.prepare())
    assert total.options(depends_on=[summed]).submit(1).result(60) == 191


def test_a_graph_with_a_bad_task_is_refused_whole():
    with pytest.raises(InvalidRequest, match=r"tasks\[1\].tier"):
        app.chain(add.options(id="head").prepare(1, 2), total.options(tier="nowhere").prepare())
    with pytest.raises(NotFound):
        Client().get("head")


def test_a_retried_parent_makes_its_children_once():
    handle = parent.submit()
    ids = handle.result(60)
    assert handle.get().attempt == 2
    assert sorted(task.id for task in Client().tasks(parent_id=handle.id).items) == sorted(ids)
    assert [add.handle(each).result(60) for each in ids] == [2, 2, 4]


def test_a_worker_that_records_no_spans_passes_a_trace_on():
    trace = {"traceparent": f"00-{'a' * 32}-{'b' * 16}-01"}
    assert relay.handle(relay.options(trace=trace).submit(True).result(60)).result(60) == trace


def test_tokens_and_roles():
    with pytest.raises(Unauthorized):
        Client(token="wrong").stats()
    with pytest.raises(Forbidden):
        Client(token="look").submit("add")
    assert Client().connection().nats_url.startswith("nats://")


def test_the_stream_of_events_resumes_after_a_given_one():
    handle, client = add.submit(1, 2), Client()
    handle.result(60)
    *later, first = client.events(handle.id).items
    stream = (event for event in client.follow_events(first.id) if event.task_id == handle.id)
    assert [next(stream) for _ in later] == later[::-1]
