"""What people do to tasks and queues: change, cancel, delete, pause."""

from collections.abc import Iterable
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from synthorg.engine import endings
from synthorg.engine.batch import Batch, Mutation, to_json
from synthorg.errors import Conflict
from synthorg.store import controls, graph
from synthorg.tasks import lifecycle
from synthorg.tasks.record import FINAL, TaskRecord
from synthorg.tasks.submission import PRIORITIES, OptionChange, Options, check_time, start_time
from synthorg.tasks.values import invalid

T = TypeVar("T")

_ROUTED = ("priority", "max_attempts", "timeout", "backoff")


class _OfOneTask(Mutation[T]):
    def __init__(self, task_id: str, expected_version: int | None = None) -> None:
        self._task_id = task_id
        self._expected_version = expected_version

    def task_ids(self) -> Iterable[str]:
        return (self._task_id,)

    def _task(self, batch: Batch) -> TaskRecord:
        return batch.require(self._task_id, self._expected_version)


class UpdateTask(_OfOneTask[None]):
    def __init__(self, task_id: str, change: OptionChange) -> None:
        super().__init__(task_id, change.expected_version)
        check_time(change)
        self._change = change

    async def apply(self, batch: Batch) -> None:
        task, change = self._task(batch), self._change
        if task.status not in lifecycle.EDITABLE:
            raise Conflict(
                f"task {task.id} is {task.status}, so its options cannot be changed",
                code="not_editable",
            )
        given = {
            name: value
            for name in (*_ROUTED, "concurrency_limit", "tokens")
            if (value := getattr(change, name))
            is not (msgspec.UNSET if name == "timeout" else None)
        }
        asked = msgspec.json.decode(task.requested, type=Options)
        asked = replace(asked, **{name: given[name] for name in _ROUTED if name in given})
        changed = replace(task, requested=to_json(asked), **given)
        if change.priority is not None:
            changed = replace(changed, priority=PRIORITIES.index(change.priority))
        if (run_at := start_time(change, batch.now)) is not None:
            changed = replace(changed, run_at=run_at)
            given["run_at"] = run_at
        if not lifecycle.has_attempts_left(changed):
            used = task.attempt - task.forgiven
            raise invalid("max_attempts", f"the task has used {used}; cancel it to stop it")
        batch.memory.router.check_tokens(task.queue, task.tier, changed.tokens)
        placed = lifecycle.place(changed, batch.now, has_handler=task.hold != "handler")
        batch.put(placed, "updated", given)


class CancelTask(_OfOneTask[None]):
    """Cancelling twice is harmless. A running task keeps its lease until its run has stopped."""

    async def apply(self, batch: Batch) -> None:
        task = self._task(batch)
        if task.status != "cancelled":
            endings.cancel(batch, task)


class DeleteTask(_OfOneTask[None]):
    async def apply(self, batch: Batch) -> None:
        task = self._task(batch)
        if task.status not in FINAL:
            raise Conflict(f"task {task.id} is {task.status}; cancel it first", code="not_final")
        if task.lease is not None:
            # Its lease is what holds its place under limits and keys.
            raise Conflict(f"the run of task {task.id} has not stopped yet", code="still_stopping")
        if dependant := (await batch.query(graph.dependants, [task.seq])).get(task.seq):
            raise Conflict(f"task {dependant} still depends on task {task.id}", code="still_needed")
        await batch.delete([task])


class SetPaused(Mutation[None]):
    def __init__(self, queue: str, paused: bool) -> None:
        self._queue = queue
        self._paused = paused

    async def apply(self, batch: Batch) -> None:
        await batch.write(controls.set_paused, self._queue, self._paused)
        paused = batch.memory.paused
        batch.after_commit(lambda: (paused.add if self._paused else paused.discard)(self._queue))
