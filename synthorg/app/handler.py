"""A function that runs as a task, and the ways to submit it."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Generic, Unpack

from typing_extensions import ParamSpec, TypeVar

from synthorg import tracing
from synthorg.app.connection import AppConnection
from synthorg.app.workflows import Prepared
from synthorg.client import celery_names
from synthorg.client.entries import TaskOptions, Template
from synthorg.client.handle import TaskHandle
from synthorg.client.inputs import Label
from synthorg.client.producer import encode_each
from synthorg.client.target import Entry
from synthorg.execution.definitions import HandlerDefinition, Isolation
from synthorg.tasks.submission import Options
from synthorg.tasks.validation import invalid

P = ParamSpec("P", default=...)
#: What a plain call returns, and the task's result. They differ for `async def`.
R = TypeVar("R", default=Any)
T = TypeVar("T", default=Any)

Arguments = tuple[object, ...] | list[Any] | Mapping[str, object]


@celery_names.pointing_from(celery_names.HANDLER)
class Submitter(Generic[P, T]):
    """A handler with the options that its submissions carry."""

    def __init__(
        self,
        handler: HandlerDefinition,
        connection: AppConnection,
        template: Template,
        decode: Callable[[bytes], T],
    ) -> None:
        self._handler = handler
        self._connection = connection
        self._template = template
        self._decode = decode

    def options(self, **options: Unpack[TaskOptions]) -> "Submitter[P, T]":
        """Return a copy that submits with these options as well."""
        template = Template(self._template.name, {**self._template.options, **options})
        return Submitter(self._handler, self._connection, template, self._decode)

    def submit(self, /, *args: P.args, **kwargs: P.kwargs) -> TaskHandle[T]:
        """Submit a task. When this returns, it is on the server's disk or in the app's spool."""
        producer = self._connection.producer
        with tracing.submitting(self._template.name):
            return producer.handle(producer.submit(self._entry(args, kwargs)), self._decode)

    async def asubmit(self, /, *args: P.args, **kwargs: P.kwargs) -> TaskHandle[T]:
        """Like `submit`. Concurrent calls share requests, and a bad one fails alone."""
        producer = self._connection.producer
        with tracing.submitting(self._template.name):
            return producer.handle(await producer.asubmit(self._entry(args, kwargs)), self._decode)

    def submit_many(self, arguments: Iterable[Arguments]) -> list[TaskHandle[T]]:
        """Submit a task for each tuple of positional arguments or mapping of named ones.

        They are accepted all or none if they fit one request: 5,000 tasks and 31 MiB.
        """
        producer = self._connection.producer
        with tracing.submitting(self._template.name):
            ids = producer.submit_many(encode_each(arguments, self._entry_of))
        return [producer.handle(task_id, self._decode) for task_id in ids]

    async def asubmit_many(self, arguments: Iterable[Arguments]) -> list[TaskHandle[T]]:
        """Like `submit_many`."""
        producer = self._connection.producer
        with tracing.submitting(self._template.name):
            ids = await producer.asubmit_many(encode_each(arguments, self._entry_of))
        return [producer.handle(task_id, self._decode) for task_id in ids]

    def prepare(self, /, *args: P.args, **kwargs: P.kwargs) -> Prepared[T]:
        """Describe a task for `app.chain`, `app.fan_out` or `app.submit_all` to submit."""
        return Prepared(self._template, self._encode(args, kwargs), self._decode)

    def handle(self, task_id: Label) -> TaskHandle[T]:
        """Return a handle for a task that was submitted earlier, perhaps by another process."""
        return self._connection.producer.find(task_id, self._decode)

    def _entry(self, args: Any, kwargs: Mapping[str, object] | None) -> Entry:
        return self._connection.entry(self._template, self._encode(args, kwargs))

    def _encode(
        self, args: Sequence[object], kwargs: Mapping[str, object] | None
    ) -> tuple[bytes, bytes]:
        if kwargs and ("countdown" in kwargs or "eta" in kwargs):
            self._refuse_celery_options(kwargs)
        return self._handler._signature.encode(args, kwargs)

    def _refuse_celery_options(self, kwargs: Mapping[str, object]) -> None:
        parameters = inspect.signature(self._handler.function, follow_wrapped=False).parameters
        if any(each.kind is each.VAR_KEYWORD for each in parameters.values()):
            return
        for key in ("countdown", "eta"):
            if key in kwargs and key not in parameters:
                advice = celery_names.OPTIONS[key]
                raise invalid(key, f"the handler has no such parameter; {advice}")

    def _entry_of(self, item: Arguments) -> Entry:
        if isinstance(item, tuple | list):
            return self._entry(item, None)
        if isinstance(item, Mapping):
            return self._entry((), item)
        kind = type(item).__name__
        raise invalid("args", f"expected a tuple or a mapping, got {kind}; write (x,) for one")


class Handler(Submitter[P, T], HandlerDefinition, Generic[P, R, T]):
    """What `@app.task` makes of a function. Calling it still calls the function."""

    function: Callable[P, R]

    def __init__(
        self,
        connection: AppConnection,
        function: Callable[P, R],
        name: str,
        defaults: Options,
        isolation: Isolation | None,
        scope: dict[str, Any],
    ) -> None:
        functools.update_wrapper(self, function, updated=())
        HandlerDefinition.__init__(self, function, name, defaults, isolation, scope)
        template = Template(name, {})
        Submitter.__init__(
            self, self, connection, template, lambda data: self._result.read_or_plain(data)
        )

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> R:
        return self.function(*args, **kwargs)

    def __repr__(self) -> str:
        return f"<Handler {self.name}>"

    def __reduce__(self) -> str:
        # By name, as the function that it replaces would be.
        return str(self.__dict__.get("__qualname__", self.name))
