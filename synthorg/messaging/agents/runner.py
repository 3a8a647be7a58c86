"""One agent in one process: its inbox, its state, and its restarts."""

import asyncio
import inspect
import time
from collections import deque
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from synthorg import tracing
from synthorg.errors import InvalidRequest, PermanentError, TooLarge
from synthorg.logs import get_logger, log_context
from synthorg.messaging.agents.models import AgentDefinition, AgentMessage
from synthorg.messaging.agents.request import current_agent
from synthorg.messaging.agents.wire import AgentState, ErrorKind, Status
from synthorg.messaging.background import wait_for_event
from synthorg.runtime.threads import run_in_thread
from synthorg.runtime.wakeup import Wakeup

log = get_logger(__name__)

#: `max_restarts` counts the restarts within this time.
RESTART_WINDOW_SECONDS = 60.0

_STOP_HOOK_SECONDS = 5.0


@dataclass(frozen=True)
class PendingRequest:
    """A question in an inbox. After `expires`, its caller has given up."""

    message: AgentMessage
    expires: float
    respond: Callable[[object, ErrorKind | None], Awaitable[None]]


class _AgentObject:
    """An agent from one start to its end. A class has a new instance in each."""

    def __init__(self, target: Callable[..., Any]) -> None:
        self.state: Any = target() if inspect.isclass(target) else None
        self.handle: Any = (
            target if self.state is None else getattr(self.state, "handle", self.state)
        )
        self.crash: str | None = None

    async def hook(self, name: str) -> None:
        if method := getattr(self.state, name, None):
            await _call(method)


class AgentRunner:
    """Answers requests while `run` runs. `on_change` is called when its status changes."""

    def __init__(
        self, definition: AgentDefinition, inbox_size: int, on_change: Callable[[], None]
    ) -> None:
        self.definition = definition
        self.state = AgentState(
            definition.name,
            "starting",
            time.time(),
            definition.capabilities,
            definition.metadata,
            definition.description,
            definition.exclusive,
        )
        self._inbox: deque[PendingRequest] = deque()
        self._inbox_size = inbox_size
        self._on_change = on_change
        self._tasks: set[asyncio.Task[None]] = set()
        self._restarts: deque[float] = deque()
        self._wakeup = Wakeup()
        self._restart = asyncio.Event()
        self._start_finished = asyncio.Event()
        self._finishing = False

    async def submit(self, request: PendingRequest) -> None:
        if self.state.status == "failed":
            await request.respond(f"has failed: {self.state.error}", "failed")
        elif self._finishing:
            await request.respond("is stopping", "busy")
        elif len(self._inbox) >= self._inbox_size:
            await request.respond(f"is busy: {len(self._inbox)} questions are waiting", "busy")
        else:
            self._inbox.append(request)
            self._wakeup.set()

    def restart(self) -> None:
        """Cancel what it is doing, and start it with new state and all of its restarts."""
        self._restart.set()
        self._start_finished.clear()
        self._wakeup.set()
        for task in self._tasks:
            task.cancel()

    async def wait_started(self, timeout: float) -> None:
        """Wait until it is running, or has failed."""
        await wait_for_event(self._start_finished, timeout)

    def finish(self) -> None:
        """Make `run` return once the inbox is empty."""
        self._finishing = True
        self._wakeup.set()

    async def run(self) -> None:
        current_agent.set(self.definition.name)
        log_context.set({**(log_context.get() or {}), "agent": self.definition.name})
        try:
            while not self._finishing or self._inbox:
                if self._restart.is_set():
                    self._restart.clear()
                    self._restarts.clear()
                    self.state.restarts, self.state.error = 0, None
                    self._set_status("starting")
                    log.info("restarting the agent, as an operator asked")
                if (crash := await self._run_once()) and not self._restart.is_set():
                    await self._recover(crash)
        finally:
            await self._reject_pending("was stopped before it read the question", "busy")

    async def _run_once(self) -> str | None:
        """Start the agent and serve until it must end. Returns why it crashed, if it did."""
        started: list[_AgentObject] = []
        try:
            crash = await self._start(started)
            if not started:
                return crash
            self._set_status("running")
            await self._serve(started[0])
            return started[0].crash
        finally:
            if tasks := list(self._tasks):
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks, timeout=1)
            if started:
                try:
                    async with asyncio.timeout(_STOP_HOOK_SECONDS):
                        await started[0].hook("on_stop")
                except Exception:
                    log.exception("an agent's on_stop failed")

    async def _start(self, started: list[_AgentObject]) -> str | None:
        # In a task of its own, so that a restart can end an `on_start` that hangs.
        async def start() -> str | None:
            try:
                instance = _AgentObject(self.definition.target)
                await instance.hook("on_start")
            except (Exception, SystemExit) as error:
                log.exception("an agent could not start")
                return _describe(error)
            started.append(instance)
            return None

        task: asyncio.Task[Any] = asyncio.create_task(start(), name="agent start")
        self._track(task)
        await asyncio.wait([task])
        return "its start was cancelled" if task.cancelled() else task.result()

    async def _serve(self, instance: _AgentObject) -> None:
        while not self._restart.is_set():
            while (
                self._inbox
                and not instance.crash
                and len(self._tasks) < self.definition.concurrency
            ):
                request = self._inbox.popleft()
                if time.monotonic() < request.expires:
                    self._track(asyncio.create_task(self._handle(instance, request), name="agent"))
            # A crash costs the question that caused it, and not the others that are under way.
            if not self._tasks and (instance.crash or (self._finishing and not self._inbox)):
                return
            await self._wakeup.wait()

    def _track(self, task: "asyncio.Task[None]") -> None:
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda _: self._wakeup.set())

    async def _handle(self, instance: _AgentObject, request: PendingRequest) -> None:
        try:
            with tracing.receiving("ask", self.definition.name, request.message.headers):
                reply = await _call(instance.handle, request.message)
        except PermanentError as error:
            await request.respond(f"refused the question: {error}"[:2000], "refused")
        except (Exception, SystemExit, asyncio.CancelledError) as error:
            task = asyncio.current_task()
            if task is not None and task.cancelling():
                await request.respond("was stopped or restarted before it replied", "failed")
                raise asyncio.CancelledError from error
            log.exception("an agent crashed", correlation_id=request.message.correlation_id)
            crash = _describe(error)
            # A function has no state to renew, so it restarts without holding up its inbox.
            if instance.state is not None or not self._count_restart(crash):
                instance.crash = crash
            await request.respond(f"raised {crash}", "failed")
        else:
            self.state.answered += 1
            try:
                await request.respond(reply, None)
            except (InvalidRequest, TooLarge) as error:
                log.error("an agent's reply cannot be sent", error=str(error))
                await request.respond(f"gave a reply that cannot be sent: {error}", "failed")

    def _count_restart(self, crash: str) -> bool:
        """Return whether it may be restarted once more."""
        self.state.error, now = crash, time.monotonic()
        while self._restarts and self._restarts[0] < now - RESTART_WINDOW_SECONDS:
            self._restarts.popleft()
        limit = self.definition.max_restarts
        if limit is not None and len(self._restarts) >= limit:
            return False
        self._restarts.append(now)
        self.state.restarts += 1
        log.warning("restarting a crashed agent", restarts=self.state.restarts)
        self._on_change()
        return True

    async def _recover(self, crash: str) -> None:
        if self._count_restart(crash):
            if self.state.status == "starting":
                await wait_for_event(self._restart, min(0.1 * len(self._restarts) ** 2, 10))
            self._set_status("starting")
            return
        log.error("an agent crashed too often; start it again with `synthorg agent restart`")
        self._set_status("failed")
        await self._reject_pending(f"has failed: {crash}", "failed")
        while not (self._restart.is_set() or self._finishing):
            await self._wakeup.wait()
        # The one that served in its place has the state now, and keeps its place.
        self.state.since = time.time()

    async def _reject_pending(self, reason: str, fault: ErrorKind) -> None:
        while self._inbox:
            await self._inbox.popleft().respond(reason, fault)

    def _set_status(self, status: Status) -> None:
        self.state.status = status
        if status != "starting" and not self._restart.is_set():
            self._start_finished.set()
        self._on_change()


async def _call(function: Callable[..., Any], *args: object) -> Any:
    is_async = any(map(inspect.iscoroutinefunction, (function, type(function).__call__)))
    result = function(*args) if is_async else await run_in_thread(lambda: function(*args), "agent")
    return await result if inspect.isawaitable(result) else result


def _describe(error: BaseException) -> str:
    text = f"{type(error).__name__}: {error}"[:2000]
    return text.encode(errors="backslashreplace").decode()
