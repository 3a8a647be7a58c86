"""Takes a safeguard out of a server that has this folder on its PYTHONPATH."""

import os


def fencing():
    """Believe any worker's word about a running task, and tell none that its lease is over."""
    from msgspec.structs import replace

    from synthorg.engine.engine import TaskEngine
    from synthorg.engine.mutations import transitions

    end_run, heartbeat = transitions._end_run, TaskEngine.heartbeat

    def end_any_run(batch, task, asked):
        lease = task.lease if task.status == "running" else asked.lease
        return end_run(batch, task, replace(asked, lease=lease))

    transitions._end_run = end_any_run
    TaskEngine.heartbeat = lambda *arguments: replace(heartbeat(*arguments), revoked=[])


def outbox():
    """Publish from memory, after the commit. What a crash or the broker loses stays lost."""
    from synthorg.dispatch.window import Window
    from synthorg.engine.mutations import transitions
    from synthorg.engine.state import EngineState
    from synthorg.queue.stream import TaskStream

    owed = set()
    apply_commit, message_gone = EngineState.apply_commit, Window.message_gone
    publish = TaskStream.publish

    def owe_when_ready(state, changes):
        owed.update(new.id for _, new in changes if new is not None and new.is_ready)
        apply_commit(state, changes)

    def owe_when_acked(window, task_id, generation):
        owed.add(task_id)
        message_gone(window, task_id, generation)

    async def publish_once(stream, offers):
        if offers := [offer for offer in offers if offer.task.id in owed]:
            owed.difference_update(offer.task.id for offer in offers)
            await publish(stream, offers)

    async def take_nothing(batch, take, claimed):
        return []

    EngineState.apply_commit, Window.message_gone = owe_when_ready, owe_when_acked
    TaskStream.publish, transitions.take_tasks = publish_once, take_nothing


{"fencing": fencing, "outbox": outbox}[os.environ["CHAOS_SABOTAGE"]]()
