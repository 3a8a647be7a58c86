"""What running tasks needs of an app and of its handlers. `synthorg.app` builds on these."""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, Any, Literal

from msgspec import Raw

from synthorg.execution.context import TaskContext
from synthorg.serialization.shape import Shape, returned_by
from synthorg.serialization.signature import Signature
from synthorg.tasks.protocol import HandlerSpec
from synthorg.tasks.schedules import ScheduleSpec
from synthorg.tasks.submission import Options

if TYPE_CHECKING:
    from synthorg.config import Settings

Isolation = Literal["process", "pool"]
Middleware = Callable[[TaskContext], Iterator[None] | AsyncIterator[None]]


class HandlerDefinition:
    """A function that runs as a task. `scope` has the local names that its annotations use."""

    def __init__(
        self,
        function: Callable[..., Any],
        name: str,
        defaults: Options,
        isolation: Isolation | None,
        scope: dict[str, Any],
    ) -> None:
        self.name = name
        self.function = function
        self.is_async = is_async(function)
        self.isolation = isolation
        self._defaults = defaults
        self._scope = scope

    def spec(self) -> HandlerSpec:
        """Return what a worker announces about this handler."""
        text = (inspect.getdoc(self.function) or "").encode(errors="replace").decode()
        return HandlerSpec(self.name, self._defaults, text[:2000] or None, self._signature.schema())

    def decode_arguments(
        self, args: Raw | bytes, kwargs: Raw | bytes
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Rebuild a task's arguments, or raise `InvalidRequest` naming the one that is unfit."""
        return self._signature.decode(args, kwargs)

    # Annotations are read late, since they may name what is defined further down the module.
    @functools.cached_property
    def _signature(self) -> Signature:
        return Signature(self.function, self._scope)

    @functools.cached_property
    def _result(self) -> Shape:
        return returned_by(self.function, self._scope)


def is_async(function: object) -> bool:
    # Not by what a plain decorator wraps: it may block, or run the coroutine in a loop of its own.
    return _is_kind(function, inspect.iscoroutinefunction)


def is_async_generator(function: object) -> bool:
    return _is_kind(function, inspect.isasyncgenfunction)


def is_generator(function: object) -> bool:
    """Whether it yields, as a plain or an async generator."""
    return _is_kind(function, inspect.isgeneratorfunction) or is_async_generator(function)


def _is_kind(function: object, test: Callable[[object], bool]) -> bool:
    return test(function) or test(type(function).__call__)


class AppDefinition(ABC):
    """An app as a worker, an isolated process or the test harness runs it."""

    api_url: str | None
    token: str | None
    name: str | None
    namespace: str | None
    handlers: Mapping[str, HandlerDefinition]
    schedules: dict[str, ScheduleSpec]
    startup_hooks: list[Callable[[], object]]
    shutdown_hooks: list[Callable[[], object]]
    middlewares: list[Middleware]

    @abstractmethod
    def configure(self, settings: "Settings") -> None:
        """Use these settings from now on."""

    @abstractmethod
    def host_agents(self, worker_id: str) -> AbstractAsyncContextManager[None]:
        """Run the app's agents in this process."""
