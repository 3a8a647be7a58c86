"""`Client` and `AsyncClient`: the calls of `calls.py`, sent by blocking or by awaiting."""

import enum
import functools
import inspect
import time
from collections.abc import Callable, Coroutine, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Self, TypeVar, Unpack

from synthorg import tracing
from synthorg.client import calls
from synthorg.client.calls import Call
from synthorg.client.entries import TaskOptions, Template, from_mapping
from synthorg.client.handle import TaskHandle
from synthorg.client.inputs import Duration, Label, as_seconds
from synthorg.client.producer import Producer, encode_each
from synthorg.client.remote import RETRY_SECONDS, ApiAccess, Remote
from synthorg.client.submit_hooks import SubmitHook
from synthorg.client.target import Entry
from synthorg.client.waiting import NO_RUN, current_waiter, is_on_worker_loop
from synthorg.errors import Unavailable
from synthorg.serialization.notes import read_plain
from synthorg.tasks.views import Event

P = ParamSpec("P")
T = TypeVar("T")


class _Omitted(enum.Enum):
    FROM_SETTINGS = "from the settings"


class _Base:
    def __init__(
        self,
        api_url: str | None = None,
        *,
        token: str | _Omitted | None = _Omitted.FROM_SETTINGS,
        ca_file: str | Path | None = None,
        retry_seconds: Duration = RETRY_SECONDS,
    ) -> None:
        """Nothing is read or connected before the first request.

        What is left out comes from the settings. With both `api_url` and `token` (None for no
        token), they are not read. A request is tried again for `retry_seconds`.
        """
        self._remote = Remote(
            functools.partial(_access, api_url, token, ca_file), as_seconds(retry_seconds)
        )
        self._producer = Producer(self._remote)
        self._hooks: Sequence[SubmitHook] = ()

    @classmethod
    def _sharing(cls, remote: Remote, producer: Producer, hooks: Sequence[SubmitHook]) -> Self:
        client = cls.__new__(cls)
        client._remote, client._producer, client._hooks = remote, producer, hooks
        return client

    def handle(self, task_id: Label) -> TaskHandle[Any]:
        """Return a handle for a task that was submitted earlier, perhaps by another process."""
        return self._producer.find(task_id, read_plain)

    def _entries(self, tasks: Iterable[Mapping[str, Any]]) -> list[Entry]:
        return encode_each(tasks, lambda task: from_mapping(task, self._hooks))

    def _handles(self, ids: list[str]) -> list[TaskHandle[Any]]:
        return [self._producer.handle(task_id, read_plain) for task_id in ids]


def _access(url: str | None, token: str | _Omitted | None, ca_file: str | Path | None) -> ApiAccess:
    if url is not None and not isinstance(token, _Omitted):
        return ApiAccess(url, token, ca_file)
    from synthorg.config import load_settings

    own = {"api_url": url, "ca_file": ca_file, "token": token if isinstance(token, str) else None}
    return ApiAccess.of(load_settings(flags=own, purpose="client"))


def _copy_signature(method: Any, build: Callable[..., object]) -> None:
    method.__name__ = method.__qualname__ = build.__name__
    method.__doc__ = build.__doc__
    self_parameter = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
    method.__signature__ = inspect.Signature(
        [self_parameter, *inspect.signature(build).parameters.values()]
    )


def _blocking(build: Callable[P, Call[T]]) -> Callable[Concatenate[_Base, P], T]:
    def method(self: _Base, /, *args: P.args, **kwargs: P.kwargs) -> T:
        call = build(*args, **kwargs)
        # Only the worker's loop can lend a slot, and it cannot while this call blocks it.
        if not call.waits or (waiter := current_waiter()) is NO_RUN or is_on_worker_loop():
            return self._remote.send(call)
        with waiter.waiting():
            return waiter.call_until_stopped(lambda: self._remote.send(call))

    _copy_signature(method, build)
    return method


def _async(
    build: Callable[P, Call[T]],
) -> Callable[Concatenate[_Base, P], Coroutine[Any, Any, T]]:
    async def method(self: _Base, /, *args: P.args, **kwargs: P.kwargs) -> T:
        call = build(*args, **kwargs)
        if not call.waits or (waiter := current_waiter()) is NO_RUN:
            return await self._remote.asend(call)
        async with waiter.awaiting():
            return await self._remote.asend(call)

    _copy_signature(method, build)
    return method


class Client(_Base):
    """The HTTP API, for code that blocks. Threads and forked processes may share one."""

    def submit(
        self,
        name: str,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
        **options: Unpack[TaskOptions],
    ) -> TaskHandle[Any]:
        """Submit a task. When this returns, it is on the server's disk."""
        with tracing.submitting(name):
            task_id = self._producer.submit(
                Template(name, options).entry(args, kwargs, self._hooks)
            )
        return self._producer.handle(task_id, read_plain)

    def submit_many(self, tasks: Iterable[Mapping[str, Any]]) -> list[TaskHandle[Any]]:
        """Submit any number of tasks such as `{"name": "add", "args": [1, 2]}`.

        They are accepted all or none if they fit one request: 5,000 tasks and 31 MiB.
        """
        with tracing.submitting("tasks"):
            return self._handles(self._producer.submit_many(self._entries(tasks)))

    def request(
        self,
        method: str,
        path: str,
        body: bytes | None = None,
        *,
        shape: type[T],
        timeout: Duration = 30,
        retry: bool = True,
    ) -> T:
        """Send JSON to any path under `/api/v1`, and read the answer as `shape`."""
        return self._remote.send(
            Call(method, path, calls.reader(shape), body, as_seconds(timeout)), retry=retry
        )

    def follow_events(self, after: int | None = None) -> Iterator[Event]:
        """Yield every task's events as they happen, resuming after an outage."""
        connected = False
        while True:
            resume = () if after is None else ((b"last-event-id", b"%d" % after),)
            call = Call("GET", "/events", lambda _: None, timeout=60, headers=resume)
            try:
                for line in self._remote.lines(call):
                    connected = True
                    if line.startswith(b"id:"):
                        after = int(line[3:])
                    elif line.startswith(b"data:"):
                        yield calls.reader(Event)(line[5:])
            except Unavailable:
                if not connected:
                    raise
            time.sleep(0.5)

    def close(self) -> None:
        """Close the idle connections. The client can still be used."""
        self._remote.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    get = _blocking(calls.get)
    tasks = _blocking(calls.tasks)
    update = _blocking(calls.update)
    cancel = _blocking(calls.cancel)
    cancel_many = _blocking(calls.cancel_many)
    search = _blocking(calls.search)
    graph = _blocking(calls.graph)
    delete = _blocking(calls.delete)
    events = _blocking(calls.events)
    steps = _blocking(calls.steps)
    dead_letters = _blocking(calls.dead_letters)
    count_dead_letters = _blocking(calls.count_dead_letters)
    dead_letter = _blocking(calls.dead_letter)
    replay = _blocking(calls.replay)
    replay_many = _blocking(calls.replay_many)
    purge = _blocking(calls.purge)
    replays = _blocking(calls.replays)
    stats = _blocking(calls.stats)
    queues = _blocking(calls.queues)
    pause = _blocking(calls.pause)
    resume = _blocking(calls.resume)
    tiers = _blocking(calls.tiers)
    workers = _blocking(calls.workers)
    handlers = _blocking(calls.handlers)
    schedules = _blocking(calls.schedules)
    schedule = _blocking(calls.schedule)
    put_schedule = _blocking(calls.put_schedule)
    delete_schedule = _blocking(calls.delete_schedule)
    agents = _blocking(calls.agents)
    ask = _blocking(calls.ask)
    connection = _blocking(calls.connection)


class AsyncClient(_Base):
    """The HTTP API, for coroutines. Any number of event loops may share one."""

    async def submit(
        self,
        name: str,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
        **options: Unpack[TaskOptions],
    ) -> TaskHandle[Any]:
        """Submit a task. Concurrent calls share requests, and a bad one fails alone."""
        with tracing.submitting(name):
            task_id = await self._producer.asubmit(
                Template(name, options).entry(args, kwargs, self._hooks)
            )
        return self._producer.handle(task_id, read_plain)

    async def submit_many(self, tasks: Iterable[Mapping[str, Any]]) -> list[TaskHandle[Any]]:
        """Like `Client.submit_many`."""
        with tracing.submitting("tasks"):
            return self._handles(await self._producer.asubmit_many(self._entries(tasks)))

    async def request(
        self,
        method: str,
        path: str,
        body: bytes | None = None,
        *,
        shape: type[T],
        timeout: Duration = 30,
        retry: bool = True,
    ) -> T:
        """Like `Client.request`."""
        call = Call(method, path, calls.reader(shape), body, as_seconds(timeout))
        return await self._remote.asend(call, retry=retry)

    async def aclose(self) -> None:
        """Close the idle connections. The client can still be used."""
        self._remote.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()

    get = _async(calls.get)
    tasks = _async(calls.tasks)
    update = _async(calls.update)
    cancel = _async(calls.cancel)
    cancel_many = _async(calls.cancel_many)
    search = _async(calls.search)
    graph = _async(calls.graph)
    delete = _async(calls.delete)
    events = _async(calls.events)
    steps = _async(calls.steps)
    dead_letters = _async(calls.dead_letters)
    count_dead_letters = _async(calls.count_dead_letters)
    dead_letter = _async(calls.dead_letter)
    replay = _async(calls.replay)
    replay_many = _async(calls.replay_many)
    purge = _async(calls.purge)
    replays = _async(calls.replays)
    stats = _async(calls.stats)
    queues = _async(calls.queues)
    pause = _async(calls.pause)
    resume = _async(calls.resume)
    tiers = _async(calls.tiers)
    workers = _async(calls.workers)
    handlers = _async(calls.handlers)
    schedules = _async(calls.schedules)
    schedule = _async(calls.schedule)
    put_schedule = _async(calls.put_schedule)
    delete_schedule = _async(calls.delete_schedule)
    agents = _async(calls.agents)
    ask = _async(calls.ask)
    connection = _async(calls.connection)
