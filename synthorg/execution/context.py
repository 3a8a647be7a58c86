"""What a handler can know of, and say about, the task that it is running."""

import asyncio
import contextlib
import hashlib
import inspect
import math
import threading
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, Protocol, TypeVar, overload

import msgspec
from msgspec import Raw

from synthorg import tracing
from synthorg.errors import PermanentError, SynthOrgError
from synthorg.execution.results import StepResult, read_results
from synthorg.runtime.threads import run_in_thread
from synthorg.serialization import notes
from synthorg.tasks import names
from synthorg.tasks.protocol import MAX_PROGRESS_CHARACTERS, Assignment, Report, Step
from synthorg.tasks.views import Progress

P = ParamSpec("P")
T = TypeVar("T")

_MAX_TOKENS = 10**12


class Recorder(Protocol):
    """Takes a run's progress and steps to the engine."""

    loop: asyncio.AbstractEventLoop

    def report(self, report: Report) -> None:
        """Return at once. It is called from any thread."""

    async def store_step(self, task_id: str, step: Step) -> None:
        """Return once the step is on disk, or raise `Conflict` if the lease is over."""


running: ContextVar["TaskContext | None"] = ContextVar("synthorg_task", default=None)
_in_step: ContextVar[str] = ContextVar("synthorg_step", default="")
_lock = threading.Lock()


def current_task() -> "TaskContext":
    """Return the task that the calling handler is running."""
    context = running.get()
    if context is None:
        raise SynthOrgError(
            "current_task() works only while a handler runs a task, not in a plain call; in a "
            "thread of your own, use contextvars.copy_context().run"
        )
    return context


class TaskContext:
    """One attempt at a task. `cancelled` turns true when the run should stop: the task was
    cancelled, its timeout passed, its lease was lost, or its worker is shutting down."""

    #: The calls that `astep` has made in threads and that may still be going.
    _calls: tuple[Future[Any], ...] = ()
    _is_left = False

    def __init__(
        self, task_id: str, lease: str, assignment: Assignment, recorder: Recorder
    ) -> None:
        self.id = task_id
        self.name = assignment.name
        self.attempt = assignment.attempt
        self.max_attempts = assignment.max_attempts
        self.queue = assignment.queue
        self.tier = assignment.tier
        self.tenant = assignment.tenant
        self.trace = assignment.trace
        self.cancelled = False
        self._assignment = assignment
        self._lease = lease
        self._recorder = recorder
        self._progress: Progress | None = None
        self._tokens: int | None = None
        self._stored: dict[str, Raw] = {}
        self._needs: list[Raw] = []
        self._begun: set[str] = set()
        self._children: dict[bytes, int] = {}

    @property
    def metadata(self) -> dict[str, Any]:
        return msgspec.json.decode(self._assignment.metadata) or {}

    def progress(self, fraction: float | None = None, message: str | None = None) -> None:
        """Say how far the run is, from 0 to 1. This never waits, and may be called often."""
        if fraction is not None and not math.isfinite(fraction := float(fraction)):
            raise ValueError(f"progress takes a fraction from 0 to 1; got {fraction}")
        if message is not None:
            message = str(message).encode(errors="backslashreplace").decode()
        self._progress = Progress(fraction, message and message[:MAX_PROGRESS_CHARACTERS])
        self._report()

    def report_usage(self, *, tokens: int) -> None:
        """Add tokens that this attempt has used, to correct the estimate that limits go by."""
        if not 0 <= tokens <= _MAX_TOKENS:
            raise ValueError(f"report_usage takes a number of tokens, 0 or more; got {tokens}")
        with _lock:
            self._tokens = min(_MAX_TOKENS, (self._tokens or 0) + int(tokens))
        self._report()

    @overload
    def dependency_results(self, *, shape: type[T]) -> list[T]: ...

    @overload
    def dependency_results(self, *, shape: object = None) -> list[Any]: ...

    def dependency_results(self, *, shape: object = None) -> list[Any]:
        """Return the results of the tasks in `depends_on`, in that order.

        They are plain JSON values, unless `shape` says what each one is: a type, a handler (for
        its return annotation), or a list with one of those for each dependency. Raises
        `PermanentError` if a result does not fit.

            [invoice] = current_task().dependency_results(shape=Invoice)
        """
        return read_results(self._needs, shape, "dependency_results")

    @overload
    def step(
        self, name: str, fn: Callable[..., Any], /, *args: Any, shape: object, **kwargs: Any
    ) -> Any: ...

    @overload
    def step(self, name: str, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs) -> T: ...

    def step(self, name: str, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Call `fn` and store its result, or return the result that an earlier attempt stored.

        The result is rebuilt as the type `shape`, or else by the return annotation of `fn`. The
        other arguments go to `fn`, and so does `shape` if `fn` takes such a keyword. Raises
        `PermanentError` if the result cannot be stored or does not fit `shape`, and `Conflict`
        if the run has lost its lease. In an `async def` handler use `astep`, since this waits.

            invoice = current_task().step("bill", lambda: bill(order), shape=Invoice)
        """
        loop = self._recorder.loop
        if inspect.iscoroutinefunction(fn) or _running_loop() is loop:
            raise PermanentError(f"step {name!r}: in async code, use `await current_task().astep`")
        result = StepResult(name, fn, kwargs)
        with self._stepping(name):
            if name not in self._stored:
                storing = self._store(name, result.write(fn(*args, **kwargs)))
                asyncio.run_coroutine_threadsafe(storing, loop).result()
        return result.read(self._stored[name])

    @overload
    async def astep(
        self, name: str, fn: Callable[P, Awaitable[T]], /, *args: P.args, **kwargs: P.kwargs
    ) -> T: ...

    @overload
    async def astep(
        self, name: str, fn: Callable[P, T], /, *args: P.args, **kwargs: P.kwargs
    ) -> T: ...

    @overload
    async def astep(
        self, name: str, fn: Callable[..., Any], /, *args: Any, shape: object, **kwargs: Any
    ) -> Any: ...

    async def astep(self, name: str, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Like `step`. An `async def` is awaited, and any other function runs in a thread."""
        result = StepResult(name, fn, kwargs)
        with self._stepping(name):
            if name not in self._stored:
                if inspect.iscoroutinefunction(fn):
                    value = fn(*args, **kwargs)
                else:
                    value = await self._call_in_thread(name, lambda: fn(*args, **kwargs), result)
                value = await value if inspect.isawaitable(value) else value
                storing = self._store(name, result.write(value))
                await asyncio.wrap_future(
                    asyncio.run_coroutine_threadsafe(storing, self._recorder.loop)
                )
        return result.read(self._stored[name])

    def child_id(self, content: bytes) -> str:
        """Make the id of a task that this run submits, the same in every attempt.

        It goes by content, not by position alone: an attempt that takes another path must not
        mistake one child for another. Steps count apart, since a later attempt skips them.
        """
        scope = msgspec.json.encode([self.id, self._assignment.created_at, _in_step.get()])
        digest = hashlib.blake2b(scope + notes.identity(content), digest_size=12).digest()
        with _lock:
            count = self._children[digest] = self._children.get(digest, -1) + 1
        return f"c{digest.hex()}-{count}"

    def _call_in_thread(
        self, name: str, fn: Callable[[], Any], result: StepResult
    ) -> asyncio.Future[Any]:
        """Each call has its own thread: a pool of fixed size would cap steps below the slots."""
        ended: Future[None] = Future()
        ended.set_running_or_notify_cancel()

        def call() -> Any:
            try:
                value = fn()
                if self._is_left and name not in self._stored:
                    # The handler has gone, but the work is paid for, and the lease may still hold.
                    with contextlib.suppress(Exception):
                        storing = self._store(name, result.write(value))
                        asyncio.run_coroutine_threadsafe(storing, self._recorder.loop).result()
                return value
            finally:
                ended.set_result(None)

        called = run_in_thread(call, f"step-{name}")
        with _lock:
            self._calls = (*(each for each in self._calls if not each.done()), ended)
        return called

    def _leave(self) -> list[Future[Any]]:
        """The handler is over. Return the calls of its steps that are not."""
        self._is_left = True
        return [call for call in self._calls if not call.done()]

    @contextmanager
    def _stepping(self, name: str) -> Iterator[None]:
        if not (isinstance(name, str) and names.matches(names.KEY_PATTERN, name)):
            raise PermanentError(f"a step's name must be {names.RULES[names.KEY_PATTERN]}")
        with _lock:
            if name in self._begun:
                raise PermanentError(
                    f"step {name!r} was used twice in one attempt; give each step its own name"
                )
            self._begun.add(name)
        token = _in_step.set(name)
        try:
            with tracing.span("reuse step" if name in self._stored else "step", name):
                yield
        except BaseException:
            # A handler may catch a step's error and try the step again.
            self._begun.discard(name)
            raise
        finally:
            _in_step.reset(token)

    async def _store(self, name: str, result: Raw) -> None:
        await self._recorder.store_step(self.id, Step(name, result, self._lease))
        self._stored[name] = result

    def _report(self) -> None:
        self._recorder.report(Report(self.id, self._lease, self._progress, self._tokens))


def _running_loop() -> asyncio.AbstractEventLoop | None:
    try:
        return asyncio.get_running_loop()
    except RuntimeError:
        return None
