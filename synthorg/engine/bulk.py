"""Changes to many tasks at once."""

from collections.abc import Iterable, Sequence

from synthorg.engine import endings
from synthorg.engine.batch import Batch, Mutation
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
                endings.cancel(batch, task)
                cancelled += 1
        return cancelled
