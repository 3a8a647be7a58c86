"""What waiting for a result raises when the task ends without one."""

from synthorg.errors import SynthOrgError
from synthorg.tasks.views import Task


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
