"""Pausing and resuming a queue."""

from synthorg.engine.batch import Batch, Mutation
from synthorg.store import limits


class SetPaused(Mutation[None]):
    def __init__(self, queue: str, paused: bool) -> None:
        self._queue = queue
        self._paused = paused

    async def apply(self, batch: Batch) -> None:
        await batch.write(limits.set_paused, self._queue, self._paused)
        batch.after_commit(lambda: batch.state.limits.set_paused(self._queue, self._paused))
