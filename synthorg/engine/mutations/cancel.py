"""Cancelling one task, or many at once."""

from collections.abc import Iterable, Sequence

from synthorg.engine.batch import Batch, Mutation, TaskMutation
from synthorg.engine.mutations import finalize
from synthorg.tasks.record import FINAL


class CancelTasks(Mutation[int]):
    """Gives how many were cancelled. Those that are final or unknown are passed over."""

    def __init__(self, ids: Sequence[str]) -> None:
        self._ids = ids
        self.weight = len(ids)

    def task_ids(self) -> Iterable[str]:
        return self._ids

    async def apply(self, batch: Batch) -> int:
        cancelled = 0
        for task_id in self._ids:
            task = batch.get(task_id)
            if task is not None and task.status not in FINAL:
                finalize.cancel(batch, task)
                cancelled += 1
        return cancelled


class CancelTask(TaskMutation[None]):
    """Cancelling twice is harmless. A running task keeps its lease until its run has stopped."""

    async def apply(self, batch: Batch) -> None:
        task = self._task(batch)
        if task.status != "cancelled":
            finalize.cancel(batch, task)
