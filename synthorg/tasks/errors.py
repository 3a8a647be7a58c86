"""What waiting for a result raises when the task ends without one."""

import re

from synthorg.errors import SynthOrgError
from synthorg.tasks.views import Task

_ADVICE = re.compile(r" \[A retry or a plain replay gets this child back[^\]]*\]")


class TaskFailed(SynthOrgError):
    """The task whose result was asked for has failed. `task.error` says how."""

    def __init__(self, task: Task) -> None:
        cause = f"{task.error.type}: {task.error.message}" if task.error else "no error recorded"
        super().__init__(f"task {task.id} ({task.name}) failed: {cause}")
        self.task = task
        self.error = task.error
        if task.error and task.error.traceback:
            self.add_note(f"On the worker:\n{task.error.traceback}")

    def __reduce__(self) -> tuple[type["TaskFailed"], tuple[Task]]:
        return type(self), (self.task,)


class TaskCancelled(SynthOrgError):
    """The task whose result was asked for was cancelled."""

    def __init__(self, task: Task) -> None:
        super().__init__(f"task {task.id} ({task.name}) was cancelled")
        self.task = task

    def __reduce__(self) -> tuple[type["TaskCancelled"], tuple[Task]]:
        return type(self), (self.task,)


def with_replay_advice(message: str, error: BaseException) -> str:
    """If a handler's error came from a child's end, add to its message how to run that again."""
    errors, seen = [error], set()
    while errors:
        if id(each := errors.pop(0)) in seen:
            continue
        seen.add(id(each))
        if isinstance(each, TaskFailed | TaskCancelled) and (parent := each.task.parent_id):
            advice = (
                f"to replay the failed children too, run `synthorg dlq replay {parent} --children`"
                " or pass children=true"
                if isinstance(each, TaskFailed)
                else f"to submit it anew, run `synthorg task delete {each.task.id}` first"
            )
            # The message may quote the child's own, whose advice is for the child alone.
            quoted = _ADVICE.sub("", message)
            return f"{quoted} [A retry or a plain replay gets this child back: {advice}]"
        if isinstance(each, BaseExceptionGroup):
            errors += each.exceptions
        cause = each.__cause__ if each.__suppress_context__ else each.__context__
        errors += [] if cause is None else [cause]
    return message
