"""Storing the result of a durable step."""

from collections.abc import Iterable

from msgspec.structs import replace

from synthorg.engine.batch import Batch, Mutation
from synthorg.engine.mutations.transitions import lease_lost
from synthorg.store import steps
from synthorg.tasks.protocol import Step
from synthorg.tasks.validation import check_value


class StoreStep(Mutation[None]):
    """Store a step's result under the task's lease. A repeat changes nothing."""

    def __init__(self, task_id: str, step: Step) -> None:
        self._task_id = task_id
        self._step = step
        self._result, _ = check_value(step.result, "result")
        self.size = len(self._result)

    def task_ids(self) -> Iterable[str]:
        return (self._task_id,)

    async def apply(self, batch: Batch) -> None:
        task, name = batch.require(self._task_id), self._step.name
        if task.status != "running" or task.lease != self._step.lease:
            raise lease_lost(task)
        if await batch.write(steps.add, task.seq, task.steps, name, self._result):
            task = replace(task, steps=task.steps + 1, version=task.version + 1)
            batch.put(task, "step", {"name": name})
