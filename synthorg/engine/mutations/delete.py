"""Deleting a final task."""

from synthorg.engine.batch import Batch, TaskMutation
from synthorg.errors import Conflict
from synthorg.store import dependencies
from synthorg.tasks.record import FINAL


class DeleteTask(TaskMutation[None]):
    async def apply(self, batch: Batch) -> None:
        task = self._task(batch)
        if task.status not in FINAL:
            raise Conflict(f"task {task.id} is {task.status}; cancel it first", code="not_final")
        if task.lease is not None:
            # Its lease is what holds its place under limits and keys.
            raise Conflict(f"the run of task {task.id} has not stopped yet", code="still_stopping")
        if dependant := (await batch.read(dependencies.dependants, [task.seq])).get(task.seq):
            raise Conflict(f"task {dependant} still depends on task {task.id}", code="still_needed")
        await batch.delete([task])
