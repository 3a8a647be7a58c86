"""Costs, counted by the database rather than timed."""

import itertools

from synthorg.engine.mutations.workers import Depart
from synthorg.store.listing import TaskFilter
from synthorg.tasks.protocol import Departure

DAY = 86400
_ROUNDS = itertools.count()


async def a_little_of_everything(rig):
    mark = f"r{next(_ROUNDS)}"
    first, second, third = (f"{mark}-{n}" for n in range(3))
    await rig.submit_all(
        [
            {"id": first, "idempotency_key": mark, "tenant": mark, "concurrency_key": mark},
            {"id": second, "depends_on": [first], "parent_id": first},
            {"id": third, "depends_on": [second], "name": mark, "delay": 1},
        ]
    )
    await rig.submit(queue="unserved", concurrency_key="shared", concurrency_limit=2)
    await rig.join(handlers=["job", mark], queues=["default"])
    await rig.run(first, "failed", retry_after=1)
    await rig.advance(1)
    await rig.kill(first)
    await rig.reads.dead_letter(first)
    await rig.replay(first)
    assert await rig.drain() == [first, second, third]
    for wanted in ({}, {"status": "completed"}, {"tenant": mark}, {"parent_id": first}):
        await rig.reads.tasks(TaskFilter(**wanted), 3, None)
    await rig.reads.outcomes([first, second])
    await rig.reads.dependency_results(second, None)
    await rig.history(first)
    await rig.engine.overview.queues()
    await rig.engine.delete(first)
    await rig.engine.apply(Depart("w", Departure()))
    await rig.advance(61)


async def test_no_operation_reads_the_tasks_that_it_is_not_about(rig, database):
    async def work():
        return await database.work_of(rig.engine.database, lambda: a_little_of_everything(rig))

    # The worst case for a planner: statistics and plans date from when the tables were empty.
    database.take_statistics()
    for _ in range(4):
        await a_little_of_everything(rig)
    alone = await work()

    await rig.join(handlers=["job", "other"])
    await rig.submit_all([{"name": "other"}] * 500)
    await rig.drain()
    await rig.submit_all([{"id": "root"}] + [{"depends_on": ["root"]}] * 500)
    await rig.kill("root")
    await rig.submit(id="later", delay=DAY)
    for fields in (
        {"queue": "unserved", "tenant": "t"},
        {"queue": "unserved", "concurrency_key": "k"},
        {"queue": "unserved", "concurrency_key": "shared", "concurrency_limit": 2},
        {"name": "unknown"},
        {"delay": DAY},
        {"depends_on": ["later"]},
    ):
        await rig.submit_all([fields] * 500)
    await a_little_of_everything(rig)
    assert await work() < 1.5 * alone + 200


async def test_a_fan_in_costs_in_proportion_to_its_width(rig, database):
    async def fan_in(width):
        children = await rig.submit_all([{}] * width)
        end = await rig.submit(depends_on=children)
        assert (await rig.drain())[-1] == end

    await rig.join(slots=10)
    narrow = await database.work_of(rig.engine.database, lambda: fan_in(100))
    wide = await database.work_of(rig.engine.database, lambda: fan_in(1000))
    assert narrow < wide <= 12 * narrow
