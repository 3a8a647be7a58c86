"""Carrying calls between a test's threads and loops, and the simulation's own.

The engine has a loop that no handler runs on, so that any code may block while it submits.
"""

import asyncio
import contextlib
import copy
import functools
import inspect
import math
import threading
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import Future
from typing import Any, TypeVar

import msgspec

from synthorg.app.app import App
from synthorg.app.handler import Handler
from synthorg.client.target import Entry, RawOutcome, Target
from synthorg.client.waiting import borrowed_loop
from synthorg.config import Settings
from synthorg.errors import SynthOrgError
from synthorg.execution.middleware import with_middleware
from synthorg.tasks.submission import parse_many
from synthorg.tasks.views import Task
from synthorg.testing.simulation import Simulation

T = TypeVar("T")
Work = Callable[[], Coroutine[Any, Any, T]]


def as_received(task: Task) -> Task:
    return msgspec.json.decode(msgspec.json.encode(task), type=Task)


class LoopThread:
    def __init__(self, name: str) -> None:
        self.loop = asyncio.new_event_loop()
        self._done: asyncio.Future[None] = self.loop.create_future()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def start(self, work: Coroutine[Any, Any, T]) -> Future[T]:
        return asyncio.run_coroutine_threadsafe(work, self.loop)

    def close(self) -> None:
        self.loop.call_soon_threadsafe(self._done.set_result, None)
        # A handler that never returns must not hang the test run as well.
        self._thread.join(5)

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self.loop) as runner:
            runner.run(asyncio.wait([self._done]))


class Bridge(Target):
    def __init__(self, app: App, settings: Settings, now: float) -> None:
        self.simulation = Simulation(settings, now)
        self._app = app
        self._declared: object = None
        self._callers: list[asyncio.AbstractEventLoop] = []
        self._stack = contextlib.ExitStack()
        self._is_open = False

    def open(self) -> None:
        stack, simulation = self._stack, self.simulation
        #: Where `async def` handlers run when no coroutine is waiting for them.
        self.handler_loop = stack.enter_context(contextlib.closing(LoopThread("synthorg-handlers")))
        self._engine = stack.enter_context(contextlib.closing(LoopThread("synthorg-engine")))
        self._engine.start(simulation.start()).result()
        stack.callback(lambda: self._engine.start(simulation.stop()).result())
        self._is_open = True
        self._app.redirect(self)
        stack.callback(self._app.redirect, None)
        self.call(simulation.run_maintenance)

    def close(self) -> None:
        self._is_open = False
        self._stack.close()

    def call(self, work: Work[T]) -> T:
        return self._start(work).result()

    async def acall(self, work: Work[T]) -> T:
        self._callers.append(loop := asyncio.get_running_loop())
        try:
            return await asyncio.wrap_future(self._start(work))
        finally:
            self._callers.remove(loop)

    def submit(self, entries: Sequence[Entry]) -> list[str]:
        checked = parse_many(b'{"tasks":[%b]}' % b",".join(entry.body for entry in entries))
        accepted = self.call(lambda: self.simulation.engine.create_many(checked))
        return [each.task.id for each in accepted]

    def outcomes(
        self, ids: Sequence[str], wait: float, deadline: float = math.inf
    ) -> list[RawOutcome]:
        return self.call(lambda: self._outcomes(ids, wait))

    async def aoutcomes(self, ids: Sequence[str], wait: float) -> list[RawOutcome]:
        return await self.acall(lambda: self._outcomes(ids, wait))

    def get(self, task_id: str) -> Task:
        return as_received(self.call(lambda: self.simulation.engine.reads.task(task_id)))

    def cancel(self, task_id: str) -> Task:
        self.call(lambda: self.simulation.engine.cancel(task_id))
        return self.get(task_id)

    async def _outcomes(self, ids: Sequence[str], wait: float) -> list[RawOutcome]:
        if wait:
            await self.simulation.finish(ids[0], wait)
        found = await self.simulation.engine.reads.outcomes(list(ids))
        return msgspec.json.decode(msgspec.json.encode(found), type=list[RawOutcome])

    def _start(self, work: Work[T]) -> Future[T]:
        if not self._is_open:
            raise SynthOrgError("the harness is not open; use it inside `with Harness(app):`")

        async def run() -> T:
            # A test may define handlers and schedules after it has opened the harness.
            declared = (
                dict(self._app.handlers),
                list(self._app.schedules),
                list(self._app.middlewares),
            )
            if declared != self._declared:
                self._declared = declared
                await self.simulation.serve(self._app_for_simulation())
            await self.simulation.run_maintenance()
            return await work()

        return self._engine.start(run())

    def _app_for_simulation(self) -> App:
        app = copy.copy(self._app)
        app.handlers = {
            name: self._on_callers_loop(handler) for name, handler in app.handlers.items()
        }
        # It has been put around each handler, so that it runs on that handler's loop.
        app.middlewares = []
        return app

    def _on_callers_loop(self, handler: Handler) -> Handler:
        def choose_loop() -> asyncio.AbstractEventLoop:
            borrowed_loop.set(
                loop := self._callers[-1] if self._callers else self.handler_loop.loop
            )
            return loop

        surrounded = with_middleware(list(self._app.middlewares), handler, choose_loop)

        async def elsewhere(work: Coroutine[Any, Any, Any]) -> Any:
            loop = choose_loop()
            return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(work, loop))

        @functools.wraps(handler.function)
        async def relay(*args: Any, **kwargs: Any) -> Any:
            async def run() -> Any:
                return await surrounded(*args, **kwargs)

            return await elsewhere(run())

        @functools.wraps(handler.function)
        def call(*args: Any, **kwargs: Any) -> Any:
            # A plain decorator around `async def` may hand its coroutine on.
            value = surrounded(*args, **kwargs)
            return elsewhere(value) if inspect.iscoroutine(value) else value

        function = relay if handler.is_async else call
        made: Handler = Handler(
            handler._connection, function, handler.name, handler._defaults, None, handler._scope
        )
        made._signature, made._result = handler._signature, handler._result
        return made
