"""Search, the graph around a task, and what watches the engine; on both databases."""

import asyncio
import json

from synthorg.engine import search
from synthorg.engine.mutations.cancel import CancelTasks
from synthorg.store import events, subgraph
from synthorg.store.search import Query
from synthorg.tasks.submission import parse_one
from synthorg_api.monitoring import task_metrics
from synthorg_api.monitoring.event_stream import EventFeed
from synthorg_api.monitoring.history import HistoryRecorder
from tests.support.waiting import eventually


async def page(rig, limit=100, cursor=None, statuses=(), **wanted):
    query = Query(list(statuses), **wanted)
    return await rig.engine.reads.search(query, limit, cursor)


async def found(rig, limit=100, **wanted):
    ids, cursor = [], None
    while True:
        part = await page(rig, limit, cursor, **wanted)
        assert len(part.items) <= limit
        ids += [task.id for task in part.items]
        if part.next_cursor is None:
            return ids
        cursor = int(part.next_cursor)


async def test_text_is_found_as_it_is_typed_and_never_as_a_pattern(rig):
    await rig.submit(id="a", args=["100% Cotton", "x_y!"])
    await rig.submit(id="b", kwargs={"note": '100 "quoted" xzy'}, tenant="t")
    await rig.submit(id="c", metadata={"who": "Zoë"}, idempotency_key="order-7")
    await rig.engine.create(parse_one(json.dumps({"name": "job", "id": "d", "args": ["Zoë"]})))
    await rig.kill("a")
    for text, expected in {
        "100": ["b", "a"],
        "0% cOTTON": ["a"],
        "%": ["a"],
        "x_y!": ["a"],
        '"quoted"': ["b"],
        "zoë": ["d", "c"],
        "order-": ["c"],
        "BOOM": ["a"],
        "' OR 1=1 --": [],
        "?": [],
    }.items():
        assert await found(rig, text=text) == expected, text
    assert await found(rig, text="100", statuses=["failed"]) == ["a"]
    assert await found(rig, text="100", tenant="t") == ["b"]
    assert await found(rig, tenant="t", statuses=["failed"]) == []


async def test_pages_give_each_match_once_and_an_exact_id_at_once(rig, monkeypatch):
    monkeypatch.setattr(search, "_CHUNK_SIZE", 4)
    await rig.submit(id="needle")
    tasks = [{"args": ["needle"] * (n % 25 < 3), "queue": f"q{n % 2}"} for n in range(60)]
    ids = await rig.submit_all(tasks)
    marked = [each for n, each in enumerate(ids) if n % 25 < 3][::-1]
    for limit in (1, 2, 7, 100):
        assert await found(rig, limit, text="needle") == ["needle", *marked]
        assert await found(rig, limit, queue="q1") == ids[::-2]
    nothing_yet = await page(rig, text="absent")
    assert nothing_yet.items == []
    assert nothing_yet.next_cursor is not None

    query = Query(["queued"], text="needle")
    async for part in search.every_id(rig.engine.database, query):
        assert await rig.engine.apply(CancelTasks([*part, *part, "unknown"])) == len(part)
    assert await found(rig, statuses=["cancelled"]) == [*marked, "needle"]


async def test_a_summary_is_short_whatever_the_task_holds(rig):
    await rig.submit(id="small", args=[2**70], kwargs={"k": "v"})
    await rig.submit(id="large", args=["é" * 100_000])
    await rig.run("large", "failed", error="x" * 5000, permanent=True)
    large, small = (await page(rig)).items
    assert small.arguments == '1180591620717411303424, "k":"v"'
    assert large.arguments == '"' + "é" * 158 + "…"
    assert large.error == "Error: " + "x" * 152 + "…"


async def test_a_page_costs_the_same_however_many_tasks_there_are(rig, database, monkeypatch):
    monkeypatch.setattr(search, "_CHUNK_SIZE", 10)

    async def look():
        for wanted in ({}, {"queue": "default"}, {"tenant": "t"}, {"parent_id": "root"}):
            await page(rig, 5, **wanted)
            await page(rig, 5, text="absent", statuses=["waiting"], **wanted)
        await rig.engine.database.read(subgraph.around, "root", 5)
        await rig.engine.database.read(events.events_after, 0, 5)

    more = {"tenant": "t", "parent_id": "root", "depends_on": ["root"]}
    database.take_statistics()
    await rig.submit_all([{"id": "root"}] + [more] * 100)
    few = await database.work_of(rig.engine.database, look)
    await rig.submit_all([more] * 2000)
    assert await database.work_of(rig.engine.database, look) < 1.5 * few


async def test_the_graph_has_what_is_upstream_and_downstream_and_says_if_it_is_cut(rig):
    needs = {"a": [], "b": ["a"], "c": ["a"], "d": ["b", "c"], "e": ["d"]}
    await rig.submit_all([{"id": each, "depends_on": on} for each, on in needs.items()])
    around = await rig.engine.database.read(subgraph.around, "b", 10)
    assert [task[0] for task in around.tasks] == ["a", "b", "d", "e"]
    assert (around.edges, around.is_cut) == ([("a", "b"), ("b", "d"), ("d", "e")], False)
    around = await rig.engine.database.read(subgraph.around, "e", 2)
    assert (around.edges, around.is_cut) == ([("b", "d"), ("d", "e")], True)


async def test_a_reader_that_lags_is_sent_one_page_at_a_time_and_misses_nothing(rig):
    source = EventFeed(rig.engine.database)
    chunks = source.chunks(0)
    await anext(chunks)
    ids = await rig.submit_all([{}] * 700)
    seen = []
    # The feed hears of no commit here, as on a server that is not the writer.
    async with asyncio.timeout(30):
        while len(seen) < len(ids):
            lines = (await anext(chunks)).splitlines()
            part = [json.loads(line[6:])["task_id"] for line in lines if line.startswith(b"data")]
            assert len(part) <= 200
            seen += part
    await chunks.aclose()
    assert seen == ids


async def test_a_retry_at_the_front_does_not_hide_how_long_the_others_have_waited(rig):
    first, _ = await rig.submit_all([{}, {}])
    await rig.run(first, "failed", retry_after=10)
    await rig.advance(11)
    (queue,) = await rig.engine.overview.queues()
    assert (queue.depth, queue.oldest_age) == (2, 11)


async def test_waits_and_runs_are_measured_and_charted(rig, monkeypatch):
    monkeypatch.setattr(task_metrics, "MAX_SERIES", 3)
    counted = task_metrics.TaskMetrics(rig.engine.overview.has_handler)
    rig.engine.register_observer(counted.on_commit)
    recorder = HistoryRecorder(rig.engine, counted)
    recorder.record(await recorder.sample())
    first, _ = await rig.submit_all([{}, {}])
    await rig.advance(4)
    await rig.claim(first)
    await rig.advance(2)
    await rig.send(first, "failed", retry_after=10)
    await rig.advance(11)
    await rig.run(first)
    await rig.submit_all([{"name": f"typo{n}", "queue": f"q{n}"} for n in range(10)])
    by_key = counted.by_queue_and_handler
    await eventually(lambda: ("(other)", "(other)") in by_key)

    assert {key: series.events["submitted"] for key, series in by_key.items()} == {
        ("default", "job"): 2,
        ("q0", "(unknown)"): 1,
        ("q1", "(unknown)"): 1,
        ("(other)", "(other)"): 8,
    }
    job = by_key["default", "job"]
    assert (sum(job.run.counts), job.run.total) == (2, 2)
    assert (sum(job.wait.counts), job.wait.total) == (2, 4)
    recorder.record(await recorder.sample())
    (point,) = recorder.history("5m").points
    assert (point.seconds, point.submitted, point.completed, point.retried) == (17, 12, 1, 1)
    assert (point.queued, point.wait, point.oldest_age) == (1, 2, 17)

    sample = await recorder.sample()
    for tick in range(1, 4000):
        recorder.record(sample._replace(at=sample.at + 2 * tick))
    hour = recorder.history("1h").points
    assert (len(hour), {point.seconds for point in hour[:-1]}) == (120, {30})
    assert sum(point.submitted for point in recorder.history("24h").points) == 12
