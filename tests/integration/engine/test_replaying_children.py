from synthorg.engine.mutations.cancel import CancelTask
from synthorg.engine.mutations.dead_letters import PurgeDeadLetters
from synthorg.engine.replay import Replayer
from synthorg.store import dead_letters


async def letters_of(rig, *ids):
    return await rig.engine.database.read(dead_letters.find, list(ids))


async def replay(rig, *ids, children=True):
    return await Replayer(rig.engine, "ana", children=children).many(await letters_of(rig, *ids))


async def replayed(rig):
    return [each.task_id for each in reversed((await rig.reads.replays(1000, None)).items)]


async def family(rig, **parents):
    await rig.submit_all([{"id": task, "parent_id": parent} for task, parent in parents.items()])


async def test_failed_children_at_any_depth_go_first_even_with_their_letters_purged(rig):
    await family(rig, top=None, mid="top", leaf="mid", done="top", below="done", other=None)
    await rig.run("done")
    for task in ("top", "mid", "leaf", "below", "other"):
        await rig.kill(task)
    await rig.engine.apply(PurgeDeadLetters(await letters_of(rig, "mid")))
    assert (await replay(rig, "top")).replayed == 4
    assert await replayed(rig) == ["leaf", "mid", "below", "top"]
    assert await rig.counts() == {"queued": 4, "completed": 1, "failed": 1}


async def test_a_cancelled_child_and_its_own_children_stay_as_they_are(rig):
    await family(rig, top=None, off="top", below="off")
    await rig.engine.apply(CancelTask("off"))
    for task in ("below", "top"):
        await rig.kill(task)
    await replay(rig, "top")
    assert await rig.counts() == {"queued": 1, "cancelled": 1, "failed": 1}


async def test_children_that_failed_through_dependencies_wait_again_before_the_parent_starts(rig):
    await family(rig, top=None, outside=None)
    needs = {"last": ["second"], "second": ["first"], "first": [], "stuck": ["outside"]}
    needs["afterwards"] = ["top"]
    await rig.submit_all([{"id": k, "parent_id": "top", "depends_on": v} for k, v in needs.items()])
    for task in ("first", "outside", "top"):
        await rig.kill(task)
    summary = await replay(rig, "top")
    assert (await replayed(rig))[:4] == ["first", "second", "last", "top"]
    assert (summary.refused, "task outside" in summary.errors[0]) == (1, True)
    await rig.drain()
    assert await rig.counts() == {"completed": 5, "failed": 2}


async def test_a_plain_replay_takes_only_the_chosen_children_and_those_first(rig):
    await family(rig, top="left", chosen="top", left="top")
    for task in ("top", "chosen", "left"):
        await rig.kill(task)
    await replay(rig, "top", "chosen", children=False)
    assert await replayed(rig) == ["chosen", "top"]
