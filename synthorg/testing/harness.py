"""What a test holds: it takes an app's submissions, runs them on request, and answers for them."""

import contextlib
import inspect
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any, Self

import msgspec

from synthorg.app.app import App
from synthorg.app.handler import Handler
from synthorg.config.layers import Layer
from synthorg.config.loading import _validate
from synthorg.config.model import Settings
from synthorg.execution.executor import run_hooks
from synthorg.serialization.encoding import encode_arguments
from synthorg.store.listing import TaskFilter
from synthorg.tasks.views import Task, to_datetime
from synthorg.testing.bridge import Bridge, as_received

_FOR_EVER = dict.fromkeys(("completed_days", "cancelled_days", "failed_days"), 365_000)
_DEFAULTS = {"queue": {"enabled": False}, "retention": _FOR_EVER}
_MAX_LISTED = 20


class Harness:
    """While it is open, the app's submissions go to an engine in memory, and wait there.

    Open it with `with` or `async with`. `settings` has the keys of synthorg.yaml, which is not
    read. The clock starts at `now`. With `hooks`, the app's start-up and shutdown hooks run.
    """

    def __init__(
        self,
        app: App,
        *,
        settings: Mapping[str, Any] | None = None,
        now: datetime | None = None,
        hooks: bool = True,
    ) -> None:
        start = time.time() if now is None else now.timestamp()
        self._app = app
        self._hooks = hooks
        layers = [Layer("defaults", _DEFAULTS), Layer("settings", dict(settings or {}))]
        self._bridge = Bridge(app, _validate(Settings, layers), start)

    def __enter__(self) -> Self:
        with self._opening():
            self._bridge.handler_loop.start(self._run_hooks(self._app.startup_hooks)).result()
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.closing(self._bridge):
            self._bridge.handler_loop.start(self._run_hooks(self._app.shutdown_hooks)).result()

    async def __aenter__(self) -> Self:
        with self._opening():
            await self._run_hooks(self._app.startup_hooks)
        return self

    async def __aexit__(self, *_: object) -> None:
        with contextlib.closing(self._bridge):
            await self._run_hooks(self._app.shutdown_hooks)

    @property
    def now(self) -> datetime:
        """The simulated time."""
        return to_datetime(self._bridge.simulation.now)

    def drain(self, *, raise_errors: bool = True) -> None:
        """Run every task that can run now, and then raise the first error of a handler."""
        errors = self._bridge.call(self._bridge.simulation.drain)
        if errors and raise_errors:
            raise errors[0]

    async def adrain(self, *, raise_errors: bool = True) -> None:
        """Like `drain`, and `async def` handlers run on the caller's event loop."""
        errors = await self._bridge.acall(self._bridge.simulation.drain)
        if errors and raise_errors:
            raise errors[0]

    def advance(self, seconds: float | timedelta) -> None:
        """Move the clock on: delays and backoffs end, and schedules make their tasks."""
        span = seconds.total_seconds() if isinstance(seconds, timedelta) else seconds
        if not 0 <= span < math.inf:
            raise ValueError(f"advance takes seconds, 0 or more; got {span}")
        self._bridge.call(lambda: self._bridge.simulation.advance(span))

    def submitted(self, handler: Handler | str | None = None) -> list[Task]:
        """Return the tasks of one handler or of all, oldest first, as they are now."""
        filter = TaskFilter(name=handler.name if isinstance(handler, Handler) else handler)
        tasks = self._bridge.call(lambda: self._bridge.simulation.tasks(filter))
        return [as_received(task) for task in tasks]

    def assert_submitted(self, handler: Handler | str, /, *args: Any, **kwargs: Any) -> Task:
        """Return the handler's first task that has these arguments. It may have others too."""
        __tracebackhide__ = True
        found, call = self._find(handler, args, kwargs)
        if not found:
            raise AssertionError(f"{call} was not submitted. {self._listing()}")
        return found[0]

    def assert_not_submitted(self, handler: Handler | str, /, *args: Any, **kwargs: Any) -> None:
        """Fail if the handler has a task with these arguments."""
        __tracebackhide__ = True
        found, call = self._find(handler, args, kwargs)
        if found:
            raise AssertionError(f"{call} was submitted. {self._listing()}")

    @contextlib.contextmanager
    def _opening(self) -> Iterator[None]:
        try:
            self._bridge.open()
            yield
        except BaseException:
            self._bridge.close()
            raise

    async def _run_hooks(self, hooks: Sequence[Callable[[], object]]) -> None:
        await run_hooks(hooks if self._hooks else ())

    def _find(
        self, handler: Handler | str, args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> tuple[list[Task], str]:
        name = handler if isinstance(handler, str) else handler.name
        args, kwargs = map(msgspec.json.decode, encode_arguments(args, kwargs))
        known = self._app.handlers.get(name)
        filter = _by_parameter(known, args, kwargs).items()
        tasks = self.submitted(name)
        found = [t for t in tasks if filter <= _by_parameter(known, t.args, t.kwargs).items()]
        return found, _as_call(name, args, kwargs)

    def _listing(self) -> str:
        if not (tasks := self.submitted()):
            return "Nothing was."
        lines = [f"  {_as_call(t.name, t.args, t.kwargs)}  [{t.status}]" for t in tasks]
        more = [f"  and {len(lines) - _MAX_LISTED:,} more"] if len(lines) > _MAX_LISTED else []
        return "\n".join(["These were:", *lines[:_MAX_LISTED], *more])


def _by_parameter(
    handler: Handler | None, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> dict[str | int, Any]:
    """Key arguments so that it does not matter whether they came by position or by name."""
    parameters = inspect.signature(handler.function).parameters.values() if handler else ()
    names = {n: p.name for n, p in enumerate(parameters) if p.kind is p.POSITIONAL_OR_KEYWORD}
    return {names.get(index, index): value for index, value in enumerate(args)} | dict(kwargs)


def _as_call(name: str, args: Sequence[Any], kwargs: Mapping[str, Any]) -> str:
    shown = ", ".join([*map(repr, args), *(f"{key}={value!r}" for key, value in kwargs.items())])
    return f"{name}({shown[:200]}{'...' * (len(shown) > 200)})"
