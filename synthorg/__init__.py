"""SynthOrg: a distributed task queue for Python."""

from importlib import import_module
from typing import TYPE_CHECKING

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
from synthorg.tasks.errors import TaskCancelled, TaskFailed

__all__ = [
    "App",
    "AsyncClient",
    "Client",
    "ConfigError",
    "Conflict",
    "Forbidden",
    "InvalidRequest",
    "NotFound",
    "PermanentError",
    "RequestError",
    "Retry",
    "SynthOrgError",
    "Task",
    "TaskCancelled",
    "TaskFailed",
    "TaskHandle",
    "TooLarge",
    "Unauthorized",
    "Unavailable",
    "__version__",
    "current_task",
]

# Every process imports this package, so each name is loaded when it is first asked for.
_HOMES = {
    "App": "synthorg.app.app",
    "AsyncClient": "synthorg.client",
    "Client": "synthorg.client",
    "Task": "synthorg.tasks.views",
    "TaskHandle": "synthorg.client",
    "current_task": "synthorg.execution.context",
}

if TYPE_CHECKING:
    from synthorg.app.app import App
    from synthorg.client import AsyncClient, Client, TaskHandle
    from synthorg.execution.context import current_task
    from synthorg.tasks.views import Task

    __version__: str
else:

    def __getattr__(name):
        if name == "__version__":
            value = import_module("importlib.metadata").version("synthorg")
        elif name in _HOMES:
            value = getattr(import_module(_HOMES[name]), name)
        else:
            raise AttributeError(f"module 'synthorg' has no attribute {name!r}")
        globals()[name] = value
        return value

    def __dir__():
        return __all__
