"""Hosting an app's agents in one process: their subscriptions, and their heartbeat."""

import asyncio
import contextlib
import os
import socket
import time
from collections.abc import AsyncIterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

from msgspec.structs import replace

from synthorg.errors import Unavailable
from synthorg.logs import get_logger
from synthorg.messaging.agents import wire
from synthorg.messaging.agents.directory import AgentDirectory
from synthorg.messaging.agents.models import AgentDefinition, AgentMessage
from synthorg.messaging.agents.runner import AgentRunner, PendingRequest
from synthorg.messaging.background import wait_for_event
from synthorg.messaging.errors import NoReply, NoResponders, NotRunning
from synthorg.messaging.factory import build_transport
from synthorg.messaging.transport.base import Transport
from synthorg.messaging.transport.message import TransportMessage
from synthorg.messaging.transport.subscription import Subscription
from synthorg.runtime.wakeup import Wakeup, cancel_and_wait
from synthorg.tasks.names import new_id

if TYPE_CHECKING:
    from synthorg.broker.connection import SettingsResolver
    from synthorg.config import Settings

log = get_logger(__name__)

#: How long a new host of an exclusive agent listens for one that is serving already.
_LISTEN_SECONDS = 0.25
_START_SECONDS = 1.0
_RESTART_SECONDS = 4.0


@contextlib.asynccontextmanager
async def hosting(
    definitions: Sequence[AgentDefinition],
    worker_id: str,
    settings: "Settings",
    locate: "SettingsResolver | None" = None,
) -> AsyncIterator[None]:
    """Serve the agents. If the broker is away, they register when it is back."""
    transport = build_transport(settings, locate)
    await transport.start(wait=False)
    async with transport, _AgentHost(transport, definitions, worker_id, settings).running():
        yield


class _AgentHost:
    def __init__(
        self,
        transport: Transport,
        definitions: Sequence[AgentDefinition],
        worker_id: str,
        settings: "Settings",
    ) -> None:
        inbox_size = settings.communication.transport.buffer_size
        interval = settings.queue.heartbeat_interval
        self._transport = transport
        self._grace = settings.communication.transport.grace_seconds
        self._changed = Wakeup()
        self._runners = [AgentRunner(each, inbox_size, self._changed.set) for each in definitions]
        states = [runner.state for runner in self._runners]
        self._heartbeat = wire.HostHeartbeat(
            new_id(), worker_id, socket.gethostname(), os.getpid(), max(interval, 0.01), states
        )
        self._peers = AgentDirectory()
        self._subscriptions: dict[AgentRunner, list[Subscription]] = {}
        self._forwarding: set[asyncio.Task[None]] = set()
        self._registered = asyncio.Event()
        self._subscriptions_lock = asyncio.Lock()
        self._stopping = self._has_reconnected = False
        self._needs_peers = any(each.exclusive for each in definitions)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Serve. On leaving, deregister, and give what was accepted the grace time to finish."""
        runner_tasks = [asyncio.create_task(runner.run(), name="agent") for runner in self._runners]
        heartbeat_task = asyncio.create_task(self._heartbeat_loop(), name="agent heartbeat")
        try:
            # A worker that is seen to be up should have its agents up too, unless that takes long.
            if await self._transport._first_attempt(_START_SECONDS):
                await wait_for_event(self._registered, _START_SECONDS)
            yield
        finally:
            self._stopping = True
            await cancel_and_wait(heartbeat_task)
            await self._send_heartbeat(replace(self._heartbeat, agents=[]))
            for runner in self._runners:
                await self._update_subscriptions(runner)
                runner.finish()
            await asyncio.wait([*runner_tasks, *self._forwarding], timeout=self._grace)
            for task in (unfinished := [*runner_tasks, *self._forwarding]):
                task.cancel()
            await asyncio.wait(unfinished, timeout=10)

    async def _heartbeat_loop(self) -> None:
        await self._register()
        self._transport._on_connect(self._on_reconnect)
        while True:
            try:
                for runner in self._runners:
                    await self._update_subscriptions(runner)
                await self._send_heartbeat(self._current_heartbeat())
                if self._has_reconnected:
                    self._has_reconnected = False
                    await self._request_heartbeats()
            except Exception:
                log.exception("cannot register this process's agents; retrying")
            self._registered.set()
            await self._changed.wait(self._heartbeat.interval)

    async def _register(self) -> None:
        subscribe, host_id = self._transport.subscribe, self._heartbeat.host_id
        while not self._transport.is_connected:
            with contextlib.suppress(Unavailable):
                await self._transport.wait_ready()
        for runner in self._runners:
            runner.state.since = time.time()
        for runner in self._runners:
            name = runner.definition.name
            await subscribe(wire.to_instance(host_id, name), partial(self._on_request, runner))
            await subscribe(wire.to_restart(host_id, name), partial(self._on_restart, runner))
        await subscribe(wire.HEARTBEAT_REQUESTS, self._on_heartbeat_request)
        if self._needs_peers:
            await subscribe(wire.HEARTBEATS, self._on_heartbeat)
            await self._request_heartbeats()
            await asyncio.sleep(_LISTEN_SECONDS)

    def _on_reconnect(self) -> None:
        self._has_reconnected = True
        self._changed.set()

    async def _request_heartbeats(self) -> None:
        if self._needs_peers:
            with contextlib.suppress(Unavailable):
                await self._transport.publish(wire.HEARTBEAT_REQUESTS, wire.HeartbeatRequest())

    def _current_heartbeat(self) -> wire.HostHeartbeat:
        """An agent is not reported as running before it can be asked."""
        states = [
            replace(each.state, status="starting")
            if each.state.status == "running" and each not in self._subscriptions
            else each.state
            for each in self._runners
        ]
        return replace(self._heartbeat, agents=states)

    async def _send_heartbeat(self, heartbeat: wire.HostHeartbeat) -> None:
        with contextlib.suppress(Unavailable):
            await self._transport.publish(wire.HEARTBEATS, heartbeat)

    async def _update_subscriptions(self, runner: AgentRunner) -> None:
        """Take questions for an agent unless it has failed, so that other hosts get them then."""
        async with self._subscriptions_lock:
            if runner.state.status == "failed" or self._stopping:
                for subscription in self._subscriptions.pop(runner, ()):
                    await subscription._close(keep=True)
            elif runner not in self._subscriptions:
                self._subscriptions[runner] = await self._subscribe(runner)

    async def _subscribe(self, runner: AgentRunner) -> list[Subscription]:
        agent, subscriptions = runner.definition, []
        address = wire.to_instance(self._heartbeat.host_id, agent.name)
        for subject in (wire.by_name(agent.name), *map(wire.by_capability, agent.capabilities)):
            if self._transport.has_queue_groups:
                handler = partial(self._on_request, runner)
                subscription = await self._transport.subscribe(
                    subject, handler, queue_group=wire.QUEUE_GROUP
                )
            else:
                subscription = await self._transport.subscribe(subject, lambda _: address)
            subscriptions.append(subscription)
        return subscriptions

    async def _on_heartbeat_request(self, message: TransportMessage) -> None:
        if self._stopping or (request := wire.read(message, wire.HeartbeatRequest)) is None:
            return
        if request.interval and request.interval < self._heartbeat.interval:
            self._heartbeat.interval = request.interval
            self._changed.set()
        await self._send_heartbeat(self._current_heartbeat())

    def _on_heartbeat(self, message: TransportMessage) -> None:
        if heartbeat := wire.read(message, wire.HostHeartbeat):
            self._peers.record(heartbeat, time.monotonic())

    async def _on_restart(self, runner: AgentRunner, _: TransportMessage) -> wire.HostHeartbeat:
        runner.restart()
        await runner.wait_started(_RESTART_SECONDS)
        # The operator's next step may be a question.
        await self._update_subscriptions(runner)
        return replace(self._heartbeat, agents=[]) if self._stopping else self._current_heartbeat()

    async def _on_request(self, runner: AgentRunner, message: TransportMessage) -> None:
        if not message.expects_reply or (request := wire.read(message, wire.AskRequest)) is None:
            return
        if request.forwarded or self._primary_host(runner) is None:
            await runner.submit(_pending_request(runner, request, message))
        else:
            task = asyncio.create_task(self._forward(runner, request, message), name="forward")
            self._forwarding.add(task)
            task.add_done_callback(self._forwarding.discard)

    def _primary_host(self, runner: AgentRunner) -> str | None:
        """Return the host that serves this exclusive agent, if it is another."""
        if not runner.definition.exclusive:
            return None
        now = time.monotonic()
        self._peers.record(self._heartbeat, now)
        location = self._peers.serving(now, runner.definition.name)
        return (
            None if location is None or location.host is self._heartbeat else location.host.host_id
        )

    async def _forward(
        self, runner: AgentRunner, request: wire.AskRequest, message: TransportMessage
    ) -> None:
        request.forwarded = True
        while primary := self._primary_host(runner):
            address = wire.to_instance(primary, runner.definition.name)
            try:
                reply = await self._transport.request(
                    address, request, request.timeout, headers=message.headers or None
                )
                await message.respond(reply.payload)
            except NoResponders:
                self._peers.forget(primary)
                continue
            except (NoReply, Unavailable, NotRunning):
                pass  # The primary may have acted on it, so the caller's timeout is the answer.
            return
        await runner.submit(_pending_request(runner, request, message))


def _pending_request(
    runner: AgentRunner, request: wire.AskRequest, message: TransportMessage
) -> PendingRequest:
    name, correlation_id = runner.definition.name, request.correlation_id

    async def respond(payload: object, fault: wire.ErrorKind | None) -> None:
        try:
            await message.respond(wire.AskResponse(name, correlation_id, payload, fault))
        except (Unavailable, NotRunning) as error:
            log.warning(
                "an agent's reply was lost", correlation_id=correlation_id, cause=str(error)
            )

    content = AgentMessage(request.payload, name, correlation_id, request.sender, message.headers)
    return PendingRequest(content, time.monotonic() + request.timeout, respond)
