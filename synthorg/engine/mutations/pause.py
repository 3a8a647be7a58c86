"""Pausing and resuming a queue."""

from msgspec.structs import replace

from synthorg.engine.batch import Batch, Mutation
from synthorg.store import limits, tasks


class SetPaused(Mutation[None]):
    def __init__(self, queue: str, paused: bool) -> None:
        self._queue = queue
        self._paused = paused

    async def apply(self, batch: Batch) -> None:
        state, queue, paused = batch.state, self._queue, self._paused
        await batch.write(limits.set_paused, queue, paused)
        # At once, since the rest of the batch must hold keyed tasks in the same way.
        was_paused = state.limits.is_paused(queue)
        state.set_paused(queue, paused)
        batch.undo.append(lambda: state.set_paused(queue, was_paused))
        if paused:
            await batch.write(tasks.change_hold, queue, "concurrency_key", "pause")
            for task in await batch.find(tasks.admitted_in, queue):
                batch.put(replace(task, hold="pause"))
        else:
            batch.admit_under(await batch.read(tasks.keys_held_in, queue, "pause"))
            await batch.write(tasks.change_hold, queue, "pause", "concurrency_key")
