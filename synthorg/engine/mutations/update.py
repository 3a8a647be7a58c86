"""Changing the options of a task that is not running."""

import msgspec
from msgspec.structs import replace

from synthorg.engine.batch import Batch, TaskMutation, to_json
from synthorg.errors import Conflict
from synthorg.tasks import lifecycle
from synthorg.tasks.submission import PRIORITIES, OptionChange, Options, check_time, start_time
from synthorg.tasks.validation import invalid

_ROUTED = ("priority", "max_attempts", "timeout", "backoff")


class UpdateTask(TaskMutation[None]):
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
        changes = {
            name: value
            for name in (*_ROUTED, "concurrency_limit", "tokens")
            if (value := getattr(change, name))
            is not (msgspec.UNSET if name == "timeout" else None)
        }
        requested = msgspec.json.decode(task.requested, type=Options)
        requested = replace(
            requested, **{name: changes[name] for name in _ROUTED if name in changes}
        )
        changed = replace(task, requested=to_json(requested), **changes)
        if change.priority is not None:
            changed = replace(changed, priority=PRIORITIES.index(change.priority))
        if (run_at := start_time(change, batch.now)) is not None:
            changed = replace(changed, run_at=run_at)
            changes["run_at"] = run_at
        if not lifecycle.has_attempts_left(changed):
            used = task.attempt - task.forgiven
            raise invalid("max_attempts", f"the task has used {used}; cancel it to stop it")
        batch.state.router.check_tokens(task.queue, task.tier, changed.tokens)
        placed = lifecycle.enqueue_or_hold(changed, batch.now, has_handler=task.hold != "handler")
        batch.put(placed, "updated", changes)
