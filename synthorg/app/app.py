"""`App`: a program's handlers, schedules and hooks, and its way to the server."""

import sys
import time
from collections.abc import Callable, Coroutine, Iterable, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, ParamSpec, Protocol, TypeVar, Unpack, overload

import msgspec

from synthorg import tracing
from synthorg.app import declarations, workflows
from synthorg.app.connection import AppConnection
from synthorg.app.handler import Handler, Submitter
from synthorg.app.messaging import AppMessaging
from synthorg.app.workflows import Prepared
from synthorg.client import celery_names
from synthorg.client.clients import AsyncClient, Client
from synthorg.client.entries import TaskOptions, Template
from synthorg.client.handle import TaskHandle
from synthorg.client.inputs import Duration, as_seconds, as_text
from synthorg.client.remote import RETRY_SECONDS
from synthorg.client.submit_hooks import SubmitHook
from synthorg.client.target import Target
from synthorg.errors import ConfigError, RequestError
from synthorg.execution.definitions import AppDefinition, Isolation, Middleware
from synthorg.execution.registration import check_app_name
from synthorg.serialization.encoding import encode_value
from synthorg.serialization.signature import encode_call
from synthorg.tasks import names, validation
from synthorg.tasks.schedules import CatchUp, ScheduleSpec, check_schedule
from synthorg.tasks.submission import Priority

if TYPE_CHECKING:
    from synthorg.config import Settings

P = ParamSpec("P")
T = TypeVar("T")
Hook = TypeVar("Hook", bound=Callable[[], object])
M = TypeVar("M", bound=Middleware)
S = TypeVar("S", bound=SubmitHook)


class _Decorator(Protocol):
    @overload
    def __call__(
        self, function: Callable[P, Coroutine[Any, Any, T]], /
    ) -> Handler[P, Coroutine[Any, Any, T], T]: ...
    @overload
    def __call__(self, function: Callable[P, T], /) -> Handler[P, T, T]: ...


@celery_names.pointing_from(celery_names.APP)
class App(AppMessaging, AppDefinition):
    """Holds handlers and submits their tasks. It reads settings and connects on first use.

    `spool` is a file that takes submissions while the API cannot be reached. `namespace` and a
    dot go before the names of handlers and schedules. `name` tells the server which app's
    schedules these are, wherever its module is.
    """

    spool_path: Path | None
    namespace: str | None
    handlers: dict[str, Handler]

    def __init__(
        self,
        *,
        name: str | None = None,
        api_url: str | None = None,
        token: str | None = None,
        spool: str | Path | None = None,
        namespace: str | None = None,
        retry_seconds: Duration = RETRY_SECONDS,
    ) -> None:
        super().__init__()
        self.name = None if name is None else check_app_name(name)
        self.api_url = api_url
        self.token = token
        self.spool_path = None if spool is None else Path(spool).expanduser().absolute()
        self.namespace = namespace
        self.handlers = {}
        self.schedules = {}
        self.startup_hooks = []
        self.shutdown_hooks = []
        self.middlewares = []
        self._settings: Settings | None = None
        self._connection = AppConnection(
            lambda: self.settings, lambda: self.spool_path, as_seconds(retry_seconds)
        )
        self._connection.resume_spool()

    @property
    def settings(self) -> "Settings":
        """The settings, with this app's own `api_url` and `token` over them."""
        if self._settings is None:
            from synthorg.config import load_settings

            own = {"api_url": self.api_url, "token": self.token}
            self._settings = load_settings(flags=own, purpose="app")
        return self._settings

    def configure(self, settings: "Settings") -> None:
        """Use these settings from now on, as they are. A worker passes its own."""
        self._settings = settings
        self._connection.reset()

    def redirect(self, target: Target | None) -> None:
        """Send submissions to `target` instead of the API, until this is called with None.

        Their handles go on asking that target. `synthorg.testing` is built on this.
        """
        self._connection.redirect(target)

    @property
    def client(self) -> Client:
        """The whole HTTP API, over this app's connections."""
        return self._connection.client(Client)

    @property
    def aclient(self) -> AsyncClient:
        """The whole HTTP API, for coroutines."""
        return self._connection.client(AsyncClient)

    def flush_spool(self, timeout: Duration | None = None) -> bool:
        """Wait until no submission is left in the spool, and return whether that is so."""
        return self._connection.flush_spool(as_seconds(timeout))

    @overload
    def task(
        self, function: Callable[P, Coroutine[Any, Any, T]], /
    ) -> Handler[P, Coroutine[Any, Any, T], T]: ...
    @overload
    def task(self, function: Callable[P, T], /) -> Handler[P, T, T]: ...
    @overload
    def task(
        self,
        /,
        *,
        name: str | None = None,
        queue: str | None = None,
        tier: str | None = None,
        priority: Priority | None = None,
        max_attempts: int | None = None,
        timeout: float | timedelta | None = None,
        backoff: float | timedelta | None = None,
        isolation: Isolation | None = None,
    ) -> _Decorator: ...
    def task(
        self,
        function: Callable[..., Any] | None = None,
        /,
        *,
        name: str | None = None,
        isolation: Isolation | None = None,
        **defaults: Any,
    ) -> Any:
        """Make a function a handler. The options are defaults that a submission can override."""
        # Annotations that are strings may name classes that are local to the caller.
        caller = sys._getframe(1)
        local = {} if caller.f_locals is caller.f_globals else caller.f_locals
        scope = {key: value for key, value in local.items() if isinstance(value, type)}

        def register(function: Callable[..., Any]) -> Handler:
            function = declarations.handler_function(function, name)
            full = self._qualify(name or getattr(function, "__name__", ""), "handler")
            declarations.check_handler(full, function, isolation, self.handlers.get(full))
            options = declarations.default_options(full, defaults)
            handler = self.handlers[full] = Handler(
                self._connection, function, full, options, isolation, scope
            )
            return handler

        return register if function is None else register(function)

    def on_startup(self, hook: Hook) -> Hook:
        """Run a function once in each worker process, before its first task."""
        declarations.check_lifetime_hook("on_startup", hook)
        self.startup_hooks.append(hook)
        return hook

    def on_shutdown(self, hook: Hook) -> Hook:
        """Run a function once in each worker process, after its last task."""
        declarations.check_lifetime_hook("on_shutdown", hook)
        self.shutdown_hooks.append(hook)
        return hook

    def middleware(self, middleware: M) -> M:
        """Run a generator, plain or async, around each run of every handler.

        It is given the task, as `current_task()` returns it, and yields once. The `yield` gives
        the handler's result, or raises its exception. The first that is declared is outermost.
        Raises `ConfigError` for a function of any other shape.

            @app.middleware
            def scope(task):
                with sentry_sdk.isolation_scope():
                    yield
        """
        declarations.check_middleware(middleware)
        self.middlewares.append(middleware)
        return middleware

    def on_submit(self, hook: S) -> S:
        """Call a plain function with each `PendingSubmission` of this app, in the producer.

        It may set keys of `metadata`, which are not compared when a submission is repeated. What
        it raises reaches the caller, and nothing is sent. Raises `ConfigError` for a function of
        any other shape.

            @app.on_submit
            def stamp(submission):
                submission.metadata["request"] = request_id.get()
        """
        declarations.check_submit_hook(hook)
        self._connection.submit_hooks.append(hook)
        return hook

    def schedule(
        self,
        name: str,
        handler: Submitter[..., Any] | str,
        *,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
        cron: str | None = None,
        every: float | timedelta | None = None,
        timezone: str = "UTC",
        catch_up: CatchUp = "latest",
        skip_if_running: bool = False,
        **options: Unpack[TaskOptions],
    ) -> None:
        """Declare a schedule. Workers announce it, and the server makes one task a tick."""
        full = self._qualify(name, "schedule")
        if full in self.schedules:
            raise ConfigError(f"there are two schedules called {full!r}")
        timing = {"cron": cron, "every": as_seconds(every), "timezone": timezone}
        rules = {"catch_up": catch_up, "skip_if_running": skip_if_running}
        try:
            base = Template(handler, {}) if isinstance(handler, str) else handler._template
            known = self.handlers.get(handler) if isinstance(handler, str) else handler
            arguments = (encode_call if known is None else known._encode)(args, kwargs)
            task = Template(base.name, {**base.options, **options}).submission(arguments)
            body = b'{"task":%b,%b' % (
                msgspec.json.encode(task),
                encode_value(timing | rules, "")[1:],
            )
            spec = validation.decode(body, ScheduleSpec)
            check_schedule(spec, time.time())
        except RequestError as error:
            raise ConfigError(f"schedule {full!r}: {error}") from None
        self.schedules[full] = spec

    def submit_all(self, tasks: Iterable[Prepared[T]]) -> list[TaskHandle[T]]:
        """Submit prepared tasks and all that they come `after`: in one batch, if they fit."""
        listed, producer = workflows.checked(tasks), self._connection.producer
        with tracing.submitting("tasks"):
            entries = workflows.encode_graph(listed, self._connection.entry)
            ids = dict(zip(entries, producer.submit_many(list(entries.values())), strict=True))
        return [producer.handle(ids[task], task._decode) for task in listed]

    async def asubmit_all(self, tasks: Iterable[Prepared[T]]) -> list[TaskHandle[T]]:
        """Like `submit_all`."""
        listed, producer = workflows.checked(tasks), self._connection.producer
        with tracing.submitting("tasks"):
            entries = workflows.encode_graph(listed, self._connection.entry)
            ids = dict(
                zip(entries, await producer.asubmit_many(list(entries.values())), strict=True)
            )
        return [producer.handle(ids[task], task._decode) for task in listed]

    def chain(self, *tasks: Prepared[Any]) -> TaskHandle[Any]:
        """Run prepared tasks one after another, and return the last one's handle."""
        return self.submit_all([workflows.link(tasks)])[0]

    async def achain(self, *tasks: Prepared[Any]) -> TaskHandle[Any]:
        """Like `chain`."""
        return (await self.asubmit_all([workflows.link(tasks)]))[0]

    def fan_out(self, tasks: Iterable[Prepared[Any]], *, then: Prepared[T]) -> TaskHandle[T]:
        """Run prepared tasks side by side, and `then` after them all. Return its handle."""
        return self.submit_all([workflows.gather(tasks, then)])[0]

    async def afan_out(self, tasks: Iterable[Prepared[Any]], *, then: Prepared[T]) -> TaskHandle[T]:
        """Like `fan_out`."""
        return (await self.asubmit_all([workflows.gather(tasks, then)]))[0]

    def _qualify(self, name: str, kind: str) -> str:
        name = as_text(name)
        full = f"{self.namespace}.{name}" if self.namespace else name
        if not (name and isinstance(name, str) and names.matches(names.NAME_PATTERN, full)):
            rule = names.RULES[names.NAME_PATTERN]
            raise ConfigError(f"{full!r} cannot name a {kind}: give a name of {rule}")
        return full
