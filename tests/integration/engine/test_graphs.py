import asyncio

import pytest

from synthorg.engine.mutations.steps import StoreStep
from synthorg.errors import Conflict, InvalidRequest
from synthorg.tasks.protocol import Step
from tests.support.engine import build, plain


def chain(length):
    return [{"id": f"c{n}", "depends_on": [f"c{n - 1}"] if n else None} for n in range(length)]


async def test_a_task_starts_once_after_all_that_it_needs_and_reads_results_in_order(rig):
    await rig.run(await rig.submit(id="early"), result="E")
    needs = ["b", "early", "a", "b"]
    await rig.submit_all([{"id": "end", "depends_on": needs}, {"id": "a"}, {"id": "b"}])
    await rig.run("a", result="A")
    await rig.run("b", "failed", retry_after=0)
    assert (await rig.task("end")).waiting_on.startswith("dependency:")
    await rig.claim("b")
    await rig.send("b", "completed", result="B")
    await rig.start()
    await rig.join()
    assert plain(await rig.reads.dependency_results("end", None))["items"] == list("BEAB")
    with pytest.raises(Conflict, match="end still depends"):
        await rig.engine.delete("a")
    assert await rig.drain() == ["end"]
    assert await rig.history("end") == ["submitted", "queued", "started", "completed"]


@pytest.mark.parametrize(
    ("graph", "problem"),
    [
        ({"a": ["a"]}, "a cycle: a -> a"),
        ({"a": ["b"], "b": ["c"], "c": ["a"]}, "a cycle"),
        ({"a": [], "b": ["ghost"]}, r"tasks\[1\].depends_on: there is no task 'ghost'"),
    ],
)
async def test_cycles_and_unknown_ids_are_refused(rig, graph, problem):
    with pytest.raises(InvalidRequest, match=problem):
        await rig.submit_all([{"id": key, "depends_on": needs} for key, needs in graph.items()])
    assert await rig.counts() == {}


async def test_a_graph_sent_again_under_new_ids_and_the_same_keys_makes_nothing_new(rig):
    def graph(mark):
        first = {"id": f"a{mark}", "idempotency_key": "a"}
        return [first, {"id": f"b{mark}", "idempotency_key": "b", "depends_on": [f"a{mark}"]}]

    assert await rig.submit_all(graph(1)) == await rig.submit_all(graph(2)) == ["a1", "b1"]


async def test_a_cancel_fails_dependants_by_name_also_those_that_come_later(rig):
    await rig.submit_all(chain(2))
    await rig.engine.cancel("c0")
    await rig.submit(id="late", depends_on=["c0"])
    await rig.run_maintenance()
    for task in (await rig.task("c1"), await rig.task("late")):
        assert task.reason == "dependency_failed"
        assert task.error.message == "task c0, which it depends on, was cancelled"


async def test_dependants_revive_only_when_every_cause_is_replayed(rig):
    graph = {"a": [], "b": [], "left": ["a"], "end": ["left", "a", "b"]}
    await rig.submit_all([{"id": key, "depends_on": needs} for key, needs in graph.items()])
    await rig.kill("a")
    await rig.kill("b")
    assert [each.code for each in await rig.replay("end")] == ["dependency_failed"]
    await rig.replay("a")
    assert (await rig.status("left"), await rig.status("end")) == ("waiting", "failed")
    await rig.replay("b")
    assert await rig.letters() == []
    assert await rig.drain() == list(graph)


async def test_a_revived_task_takes_the_options_of_a_handler_that_came_meanwhile(rig):
    await rig.submit_all([{"id": "a"}, {"id": "b", "name": "new", "depends_on": ["a"]}])
    await rig.kill("a")
    await rig.join(handlers=["job", {"name": "new", "options": {"queue": "q"}}])
    await rig.replay("a")
    assert (await rig.task("b")).queue == "q"


async def test_a_chain_of_ten_thousand_fails_through_while_other_work_goes_on(rig):
    await rig.submit_all(chain(10_000))
    await rig.claim("c0")
    sizes = []
    rig.engine.register_observer(lambda commit: sizes.append(len(commit.changes)))
    await rig.send("c0", "failed", permanent=True)
    failing = asyncio.create_task(rig.run_maintenance())
    other = await rig.submit()
    await rig.claim(other)
    await rig.send(other, "completed")
    assert await rig.status("c9999") == "waiting"
    await failing
    assert await rig.counts() == {"failed": 10_000, "completed": 1}
    assert "c9998" in (await rig.task("c9999")).error.message
    assert max(sizes) <= 1502
    assert len(sizes) < 100


async def test_a_chain_longer_than_a_pass_revives_whole(rig, monkeypatch):
    monkeypatch.setattr("synthorg.engine.mutations.dependencies._EDGES_PER_RUN", 4)
    ids = await rig.submit_all(chain(15))
    await rig.kill("c0")
    await rig.replay("c0")
    assert await rig.counts() == {"queued": 1, "waiting": 14}
    assert await rig.drain() == ids


async def step(rig, task, name, result, lease=None):
    stored = build(Step, name=name, result=result, lease=lease or rig.leases[task])
    await rig.engine.apply(StoreStep(task, stored))


async def steps(rig, task):
    return {s["name"]: s["result"] for s in plain(await rig.reads.steps(task, None))["items"]}


async def test_steps_outlive_their_attempt_and_a_stale_worker_stores_none(rig):
    task = await rig.submit()
    assert not (await rig.claim(task, lease="old")).task.has_steps
    await step(rig, task, "draft", "first")
    await step(rig, task, "draft", "repeat")
    await rig.start()
    await rig.listen(30)
    assert (await rig.claim(task)).task.has_steps
    with pytest.raises(Conflict, match="not the current lease"):
        await step(rig, task, "edit", "stale", lease="old")
    await step(rig, task, "edit", None)
    assert await steps(rig, task) == {"draft": "first", "edit": None}
    assert (await rig.history(task)).count("step") == 2


@pytest.mark.parametrize(("keep", "left"), [(True, {"draft": 1}), (False, {})])
async def test_a_replay_keeps_steps_unless_asked_not_to(rig, keep, left):
    task = await rig.submit()
    await rig.claim(task)
    await step(rig, task, "draft", 1)
    await rig.send(task, "failed", permanent=True)
    await rig.replay(task, keep_steps=keep)
    assert await steps(rig, task) == left
    assert (await rig.claim(task)).task.has_steps == keep
