"""Import paths that a release had, and what they lead to now.

Before these types were exported from `synthorg`, programs could name them only by such paths.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "synthorg.errors.TaskCancelled": "synthorg.tasks.errors.TaskCancelled",
    "synthorg.errors.TaskFailed": "synthorg.tasks.errors.TaskFailed",
    "synthorg.execution.app.App": "synthorg.app.app.App",
    "synthorg.execution.graph.Prepared": "synthorg.app.workflows.Prepared",
    "synthorg.execution.handler.Arguments": "synthorg.app.handler.Arguments",
    "synthorg.execution.handler.Handler": "synthorg.app.handler.Handler",
    "synthorg.execution.handler.Isolation": "synthorg.execution.definitions.Isolation",
    "synthorg.execution.handler.Submitter": "synthorg.app.handler.Submitter",
    "synthorg.tasks.views.Handler": "synthorg.tasks.views.HandlerInfo",
}


def moved_from(module: str) -> Callable[[str], Any]:
    """Return a module's `__getattr__`, which finds the names that have left it."""

    def find(name: str) -> Any:
        if (path := MOVED.get(f"{module}.{name}")) is None:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        new_module, _, new_name = path.rpartition(".")
        return getattr(import_module(new_module), new_name)

    return find


class _FormerModules:
    """An import hook for the table's modules that no longer have a file. It is asked last."""

    _names = frozenset(path.rpartition(".")[0] for path in MOVED)

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> Any:
        return ModuleSpec(fullname, self) if fullname in self._names else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = moved_from(module.__name__)


def install() -> None:
    sys.meta_path.append(_FormerModules())
