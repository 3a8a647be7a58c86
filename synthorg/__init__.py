"""SynthOrg: a distributed task queue for Python."""

from importlib import import_module
from typing import TYPE_CHECKING

from synthorg import moved
from synthorg.errors import (
    ConfigError,
    Conflict,
    Forbidden,
    InvalidRequest,
    NotFound,
    PermanentError,
    RequestError,
    Retry,
    SynthOrgError,
    TooLarge,
    Unauthorized,
    Unavailable,
)

__all__ = [
    "App",
    "AsyncClient",
    "Cause",
    "Client",
    "ConfigError",
    "Conflict",
    "DeadLetter",
    "DeadLetterCount",
    "ErrorInfo",
    "Event",
    "Forbidden",
    "GraphNode",
    "Handler",
    "HandlerInfo",
    "HandlerVersion",
    "InvalidRequest",
    "NotFound",
    "Page",
    "PendingSubmission",
    "PermanentError",
    "Prepared",
    "Priority",
    "Progress",
    "Queue",
    "Replay",
    "ReplaySummary",
    "RequestError",
    "Retry",
    "Schedule",
    "ScheduleSpec",
    "Stats",
    "Status",
    "Step",
    "Submitter",
    "SynthOrgError",
    "Task",
    "TaskCancelled",
    "TaskContext",
    "TaskFailed",
    "TaskGraph",
    "TaskHandle",
    "TaskOptions",
    "TaskSummary",
    "Tier",
    "TooLarge",
    "Unauthorized",
    "Unavailable",
    "Worker",
    "__version__",
    "current_task",
]

moved.install()

# Every process imports this package, so each name is loaded when it is first asked for.
_MODULES = {
    "App": "synthorg.app.app",
    "AsyncClient": "synthorg.client",
    "Cause": "synthorg.tasks.views",
    "Client": "synthorg.client",
    "DeadLetter": "synthorg.tasks.views",
    "DeadLetterCount": "synthorg.tasks.views",
    "ErrorInfo": "synthorg.tasks.views",
    "Event": "synthorg.tasks.views",
    "GraphNode": "synthorg.tasks.summaries",
    "Handler": "synthorg.app.handler",
    "HandlerInfo": "synthorg.tasks.views",
    "HandlerVersion": "synthorg.tasks.views",
    "Page": "synthorg.tasks.views",
    "PendingSubmission": "synthorg.client.submit_hooks",
    "Prepared": "synthorg.app.workflows",
    "Priority": "synthorg.tasks.submission",
    "Progress": "synthorg.tasks.views",
    "Queue": "synthorg.tasks.views",
    "Replay": "synthorg.tasks.views",
    "ReplaySummary": "synthorg.tasks.views",
    "Schedule": "synthorg.tasks.schedules",
    "ScheduleSpec": "synthorg.tasks.schedules",
    "Stats": "synthorg.tasks.views",
    "Status": "synthorg.tasks.record",
    "Step": "synthorg.client.calls",
    "Submitter": "synthorg.app.handler",
    "Task": "synthorg.tasks.views",
    "TaskCancelled": "synthorg.tasks.errors",
    "TaskContext": "synthorg.execution.context",
    "TaskFailed": "synthorg.tasks.errors",
    "TaskGraph": "synthorg.tasks.summaries",
    "TaskHandle": "synthorg.client",
    "TaskOptions": "synthorg.client.entries",
    "TaskSummary": "synthorg.tasks.summaries",
    "Tier": "synthorg.tasks.views",
    "Worker": "synthorg.tasks.views",
    "current_task": "synthorg.execution.context",
}

if TYPE_CHECKING:
    from synthorg.app.app import App
    from synthorg.app.handler import Handler, Submitter
    from synthorg.app.workflows import Prepared
    from synthorg.client import AsyncClient, Client, TaskHandle
    from synthorg.client.calls import Step
    from synthorg.client.entries import TaskOptions
    from synthorg.client.submit_hooks import PendingSubmission
    from synthorg.execution.context import TaskContext, current_task
    from synthorg.tasks.errors import TaskCancelled, TaskFailed
    from synthorg.tasks.record import Status
    from synthorg.tasks.schedules import Schedule, ScheduleSpec
    from synthorg.tasks.submission import Priority
    from synthorg.tasks.summaries import GraphNode, TaskGraph, TaskSummary
    from synthorg.tasks.views import (
        Cause,
        DeadLetter,
        DeadLetterCount,
        ErrorInfo,
        Event,
        HandlerInfo,
        HandlerVersion,
        Page,
        Progress,
        Queue,
        Replay,
        ReplaySummary,
        Stats,
        Task,
        Tier,
        Worker,
    )

    __version__: str
else:

    def __getattr__(name):
        if name == "__version__":
            value = import_module("importlib.metadata").version("synthorg")
        elif name in _MODULES:
            value = getattr(import_module(_MODULES[name]), name)
        else:
            raise AttributeError(f"module 'synthorg' has no attribute {name!r}")
        globals()[name] = value
        return value

    def __dir__():
        return __all__
